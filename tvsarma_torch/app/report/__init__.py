"""Tables, plots and one HTML page for a fit. The way in is `write.write_report`."""
