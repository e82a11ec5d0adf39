# Score R's automatic forecasts on the series and origins of forecast_eia.py.
# From the top of the checkout: Rscript experiments/forecast_eia_baselines.R OUT.csv [SERIES]
suppressMessages(library(forecast))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv("tvsarma_torch/data/panel_eia_generation_2001_2022.csv", check.names = FALSE)
columns <- round(seq(2, ncol(data), length.out = 24))
if (length(arguments) > 1) columns <- head(columns, as.integer(arguments[2]))
methods <- list(
  auto.arima = function(y) forecast(auto.arima(y), h = 12, level = 80),
  ets = function(y) forecast(ets(y, additive.only = TRUE), h = 12, level = 80),
  snaive = function(y) snaive(y, h = 12, level = 80)
)
rows <- NULL
for (column in columns) for (origin in c("2017-03-01", "2019-03-01", "2021-03-01")) {
  y <- log(data[[column]])
  n <- match(origin, data[[1]])
  for (method in names(methods)) {
    ahead <- methods[[method]](ts(y[1:n], frequency = 12))
    sd <- as.numeric(ahead$upper - ahead$mean) / qnorm(0.9)
    z <- (y[n + 1:12] - as.numeric(ahead$mean)) / sd
    rows <- rbind(rows, data.frame(
      series = names(data)[column], origin = origin, method = method,
      crps = mean(sd * (z * (2 * pnorm(z) - 1) + 2 * dnorm(z) - 1 / sqrt(pi))),
      log_score = mean(dnorm(z, log = TRUE) - log(sd)),
      cover80 = mean(abs(z) < qnorm(0.9))
    ))
  }
}
write.csv(rows, arguments[1], row.names = FALSE)
