"""ONNX graphs as torch modules.

Exporters often fix a batch of 1 in a graph's shapes. So a graph is run with the shapes that it
declares, and every tensor gets one more axis in front: the points. A constant has one point.
"""
