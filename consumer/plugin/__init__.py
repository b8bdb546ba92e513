"""`ksketch.attach`: the service, beside a consumer that belongs to someone else."""
