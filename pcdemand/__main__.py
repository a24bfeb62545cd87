from pcdemand.cli.commands import main

raise SystemExit(main())
