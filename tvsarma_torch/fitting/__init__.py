"""Everything between the samplers and `Fit`: panels, chunks, the run loop, summaries, storage."""
