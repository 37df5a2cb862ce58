"""``python -m ftls_gpu`` is the ``ftls`` command."""

from ftls_gpu._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
