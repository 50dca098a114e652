from fiml.cli import main

raise SystemExit(main())
