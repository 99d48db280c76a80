# Times one R peer. Arguments: name, input file, output file, datasets, n, p, repeats, penalty.
# Reads and writes raw doubles, and prints the best seconds per dataset.
suppressMessages(library(corpcor))
args <- commandArgs(TRUE)
size <- as.integer(args[4:6])
values <- array(readBin(args[2], "double", prod(size)), rev(size))
values[is.nan(values)] <- NA
datasets <- lapply(seq_len(size[1]), function(i) t(values[, , i]))

# The steps of CorShrink with the unimodal prior, from packages that Debian has.
corshrink <- function(x) {
  r <- suppressWarnings(cor(x, use = "pairwise"))
  n <- crossprod(!is.na(x))
  used <- lower.tri(r) & n > 2 & !is.na(r)
  z <- atanh(pmin(pmax(r[used], -0.99), 0.99))
  s <- sqrt(1 / (n[used] - 1) + 2 / (n[used] - 1)^2)
  top <- 2 * sqrt(max(z^2 - s^2))
  scales <- top * 2^(-(0:ceiling(2 * log2(top / (min(s) / 10)))) / 2)
  edges <- c(-scales, scales)
  far <- outer(-z, edges, "+") / s
  widths <- rep(edges, each = length(z))
  like <- cbind(dnorm(z, 0, s), pmax((pnorm(far) - pnorm(-z / s)) / widths, 0))
  moment <- cbind(0, z * like[, -1] + s * (dnorm(z / s) - dnorm(far)) / widths)
  weights <- mixsqp::mixsqp(
    rbind(like, c(1, 0 * edges)), c(rep(1, length(z)), 4.5), control = list(verbose = FALSE)
  )$x
  shrunk <- matrix(tanh(sum(weights[-1] * edges / 2)), ncol(x), ncol(x))
  shrunk[used] <- tanh((moment %*% weights) / (like %*% weights))
  shrunk[upper.tri(r)] <- t(shrunk)[upper.tri(r)]
  diag(shrunk) <- 1
  as.matrix(Matrix::nearPD(shrunk, corr = TRUE)$mat)
}

peer <- switch(args[1],
  corshrink = corshrink,
  cor_shrink = function(x) cor.shrink(x, verbose = FALSE),
  cov_shrink = function(x) cov.shrink(x, verbose = FALSE),
  pcor_shrink = function(x) pcor.shrink(x, verbose = FALSE),
  powcor_shrink = function(x) powcor.shrink(x, 0.5, verbose = FALSE),
  crossprod = function(x) crossprod.powcor.shrink(x, matrix(x[1, ]), 0.5, verbose = FALSE),
  cor.fk = pcaPP::cor.fk,
  glasso = function(s) {
    glasso::glasso(s, as.numeric(args[8]), thr = 1e-8, penalize.diagonal = FALSE)$wi
  }
)
seconds <- replicate(as.integer(args[7]), system.time(for (x in datasets) peer(x))[["elapsed"]])
writeBin(unlist(lapply(datasets, function(x) as.numeric(peer(x))), use.names = FALSE), args[3])
cat(min(seconds) / size[1])
