"""The CuPy back end. Every module but `kernel_files` and `devices` imports CuPy."""
