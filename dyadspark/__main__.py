from dyadspark.cli.commands import main

main()
