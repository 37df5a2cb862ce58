"""The arguments of `batched_tls` and `fit_plane`, converted to a `Batch` by `door`."""
