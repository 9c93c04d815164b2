"""A cohort that lies on the workers of a Dask cluster, with each subject whole in one shard."""
