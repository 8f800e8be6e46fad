"""The objective and the data: what is to be minimised, and how near a point is to the minimum."""
