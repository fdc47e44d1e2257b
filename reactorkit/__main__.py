import sys

from reactorkit.cli import main

sys.exit(main())
