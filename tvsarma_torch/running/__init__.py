"""Running the samplers over a panel, from a plan of chunks to a `Result`."""
