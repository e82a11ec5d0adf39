"""The static models whose forecasts `auto` pools with those of its time-varying model."""
