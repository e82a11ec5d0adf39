"""What is fitted beside the ARMA part, and the static fits that find it."""
