"""DataFrames in, Moments out. Only the API that Spark Connect also has."""
