"""The back end for CuPy's arrays: the kernels in ``kernels/``, and cuBLAS and cuSOLVER where data is too wide for them.

`passes` is the back end proper, on real data; `complex` and `host_algebra` wrap it, and `assembly` puts them together.
`sources` describes the data to the kernels, and `dense`, `sparse`, `sketching` and `qr` launch them. `card` estimates
their time from the device's properties.
"""
