# glmnet, spoken to as ../outside.py describes.

arguments <- commandArgs(trailingOnly = TRUE)
if (length(arguments) == 0) {
  cat(format(packageVersion("glmnet")))
  quit()
}
suppressMessages(library(glmnet))
folder <- arguments[1]

doubles <- function(...) {
  path <- file.path(...)
  if (file.exists(path)) readBin(path, "double", file.size(path) / 8)
}

training_set <- function(path) {
  y <- doubles(path, "y")
  values <- doubles(path, "values")
  starts <- doubles(path, "starts")
  x <- if (is.null(starts)) matrix(values, length(y)) else Matrix::sparseMatrix(
    i = doubles(path, "rows"), p = starts, x = values, dims = c(length(y), length(starts) - 1), index1 = FALSE
  )
  list(x = x, y = y, offset = doubles(path, "offset"))
}

# Base R has no Tweedie family. This one has the power 1.5.
tweedie <- quasi("log", list(
  name = "mu^1.5",
  varfun = function(mu) mu * sqrt(mu),
  validmu = function(mu) all(mu > 0),
  dev.resids = function(y, mu, wt) 4 * wt * (sqrt(y) - sqrt(mu))^2 / sqrt(mu),
  initialize = expression({ n <- rep.int(1, nobs); mustart <- y + 0.1 })
))
family <- switch(arguments[2], squared_error = "gaussian", log_loss = "binomial", poisson = "poisson", tweedie = tweedie)
alphas <- doubles(folder, "alphas")
sets <- lapply(list.dirs(folder, recursive = FALSE), training_set)

fit <- function(set, tol) {
  glmnet(
    set$x, set$y, family, offset = set$offset, lambda = alphas, alpha = as.numeric(arguments[3]),
    intercept = arguments[4] == "1", standardize = FALSE,
    control = list(thresh = tol, epsnr = tol, maxit = 1e8, fdev = 0, devmax = 1)
  )
}

# A path that ended early repeats its last model, which then misses the target.
models <- function(path) {
  as.vector(as.matrix(coef(path))[, pmin(seq_along(alphas), length(path$lambda))])
}

input <- file("stdin", "r")
cat("ready\n")
while (length(tol <- as.numeric(readLines(input, 1)))) {
  used <- proc.time()
  start <- Sys.time()
  paths <- lapply(sets, fit, tol)
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  used <- sum((proc.time() - used)[1:2])
  writeBin(unlist(lapply(paths, models)), file.path(folder, "models"))
  cat(seconds, used, "\n")
}
