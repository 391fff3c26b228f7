"""One Gaussian process: kernels, posterior and likelihood. It knows tensors only."""
