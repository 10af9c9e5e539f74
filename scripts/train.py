"""`physid train`, from a checkout: python scripts/train.py system=cts"""

import sys

from physid.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
