from dyadspark.job.cli import main

main()
