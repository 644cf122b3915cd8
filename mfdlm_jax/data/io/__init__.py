"""Files of curves and covariates: reading text, workbooks and Parquet, and writing CSV."""
