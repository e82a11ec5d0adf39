"""Pure tensor functions. Time is the axis after the lane or batch axes."""
