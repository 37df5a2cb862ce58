"""``python -m ftls_gpu._bench`` is ``ftls bench``."""

import sys

from ftls_gpu._cli import main

if __name__ == "__main__":
    sys.exit(main(["bench", *sys.argv[1:]]))
