import sys

from physid.cli.main import main

sys.exit(main())
