# This image has not been built or run.
#
#   docker build -t gpverify .
#   docker run --rm --gpus all gpverify doctor
#   docker run --rm --gpus all --user "$(id -u)" -v "$PWD:/data" gpverify run mrac --out runs/mrac

# The newest Python on which rtamt installs.
FROM python:3.12-slim-bookworm

# A model is compiled for the CPU when it is first run.
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*

# torch's Linux wheels bring the CUDA libraries; the host supplies the driver.
COPY constraints.txt /src/
RUN pip install --no-cache-dir --constraint /src/constraints.txt torch

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[dask,fmu,onnx]"

RUN useradd --uid 1000 gpverify && install -d -o gpverify /data
USER gpverify
# Caches go where any --user can write.
ENV HOME=/tmp USER=gpverify NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /data
ENTRYPOINT ["gpverify"]
CMD ["--help"]
