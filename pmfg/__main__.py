import sys

from pmfg.cli.main import main

sys.exit(main())
