# Writes r_values.json from R's stats, corpcor and glasso. Run it in this folder:
#   Rscript make_reference.R
library(corpcor)
set.seed(1)
plain <- function(v) if (is.matrix(v)) matrix(as.numeric(v), nrow(v)) else as.numeric(v)
draw <- function(n, p) {
  round((matrix(rnorm(n * p), n) + rnorm(n)) %*% diag(seq(1, 4, length.out = p), p) + 3, 3)
}

shrinkage <- function(x, w = NULL, lam = NULL, lam_var = NULL) {
  given <- Filter(Negate(is.null), list(w = w, lambda = lam, lambda.var = lam_var))
  run <- function(f, ...) {
    own <- given[intersect(names(given), names(formals(f)))]
    if ("verbose" %in% names(formals(f))) own$verbose <- FALSE
    suppressWarnings(do.call(f, c(list(x, ...), own)))
  }
  y <- matrix(round(rnorm(2 * ncol(x)), 3), ncol(x))
  moments <- run(wt.moments)
  expected <- list(
    var_shrink = run(var.shrink), cor_shrink = run(cor.shrink), cov_shrink = run(cov.shrink),
    invcor_shrink = run(invcor.shrink), invcov_shrink = run(invcov.shrink),
    pcor_shrink = run(pcor.shrink), pvar_shrink = run(pvar.shrink),
    spv = attr(run(pcor.shrink), "spv"), powcor_shrink = run(powcor.shrink, alpha = 1.23),
    crossprod_powcor_shrink = run(crossprod.powcor.shrink, y = y, alpha = -0.5),
    estimate_lambda = run(estimate.lambda), estimate_lambda_var = run(estimate.lambda.var),
    wt_scale = run(wt.scale), mean = moments$mean, var = moments$var
  )
  list(x = x, y = y, w = w, lam = lam, lam_var = lam_var, expected = lapply(expected, plain))
}
wide <- draw(6, 9)
tall <- draw(12, 5)
with_constant <- function(x) { x[, 2] <- 0.5; x }
shrinkage_cases <- list(
  wide = shrinkage(wide), tall = shrinkage(tall), square = shrinkage(draw(6, 6)),
  one_column = shrinkage(draw(7, 1)), longley = shrinkage(plain(as.matrix(longley))),
  wide_weighted = shrinkage(wide, w = 1:6), tall_weighted = shrinkage(tall, w = 12:1),
  wide_lam_0 = shrinkage(wide, lam = 0, lam_var = 0), tall_lam_0 = shrinkage(tall, lam = 0, lam_var = 0),
  wide_lam_1 = shrinkage(wide, lam = 1, lam_var = 1), tall_lam_1 = shrinkage(tall, lam = 1, lam_var = 1),
  wide_constant = shrinkage(with_constant(wide)), tall_constant = shrinkage(with_constant(tall))
)

hilbert <- function(n) 1 / outer(0:(n - 1), 1:n, "+")
spd <- cov(tall)
singular <- cor(wide)
indefinite <- spd - diag(4, 5)
matrices <- list(
  spd = spd, singular = singular, indefinite = indefinite, wide = wide, tall = tall,
  cor2pcor = cor2pcor(spd), cor2pcor_singular = cor2pcor(singular), cov2cor = cov2cor(spd),
  pcor2cor = pcor2cor(cor2pcor(spd)), pseudoinverse_wide = pseudoinverse(wide),
  pseudoinverse_tall = pseudoinverse(tall), pseudoinverse_singular = pseudoinverse(singular),
  pseudoinverse_tol = pseudoinverse(wide, tol = 5), mpower = mpower(spd, 1.234),
  mpower_cube = mpower(indefinite, 3), mpower_pseudo = mpower(singular, -0.5, pseudo = TRUE),
  make_positive_definite = make.positive.definite(indefinite, tol = 0.01),
  svd_d = fast.svd(wide)$d, svd_u = fast.svd(wide)$u, svd_v = fast.svd(wide)$v,
  rank_condition = unlist(rank.condition(tall)), hilbert_15_rank = rank.condition(hilbert(15))$rank,
  hilbert_definite = c(is.positive.definite(hilbert(8)), is.positive.definite(hilbert(15))),
  pr = decompose.invcov(spd)$pr, pv = decompose.invcov(spd)$pv,
  r = decompose.cov(spd)$r, v = decompose.cov(spd)$v,
  rebuild_cov = rebuild.cov(cov2cor(spd), 1:5), rebuild_invcov = rebuild.invcov(cov2cor(spd), 1:5),
  sm2vec = sm2vec(spd), sm2vec_diag = sm2vec(spd, diag = TRUE),
  sm_index = sm.index(spd), sm_index_diag = sm.index(spd, diag = TRUE),
  vec2sm = vec2sm(1:6, order = c(3, 1, 2, 6, 4, 5)), vec2sm_diag = vec2sm(1:6, diag = TRUE),
  wt_var = wt.var(tall[, 1], 12:1), wt_scale_uncentered = wt.scale(tall, 12:1, center = FALSE),
  wt_scale_unscaled = wt.scale(tall, 12:1, scale = FALSE),
  glasso = glasso::glasso(singular, 0.1, thr = 1e-12)$wi,
  glasso_free_diagonal = glasso::glasso(singular, 0.1, thr = 1e-12, penalize.diagonal = FALSE)$wi
)

# Every use and method; a combination that R refuses is left out.
statistics <- function(x) {
  out <- list(x = x)
  for (f in c("cor", "cov")) for (method in c("pearson", "spearman", "kendall"))
    for (use in c("everything", "all.obs", "complete.obs", "na.or.complete", "pairwise.complete.obs"))
      try(silent = TRUE, suppressWarnings({
        out[[paste(f, method, use)]] <- list(
          x = get(f)(x, use = use, method = method),
          xy = get(f)(x[, 1:2], x[, 3:6], use = use, method = method)
        )
      }))
  out
}
gaps <- plain(as.matrix(swiss))
gaps[1, 2] <- gaps[7, 3] <- gaps[25, 5] <- NA
ties <- matrix(sample(c(0:3, NA), 47 * 6, TRUE, c(4, 2, 1, 1, 5)), 47)
ties[, 4] <- 0.7
ties[-(1:2), 5] <- NA
ties[, 6] <- NA
statistics_cases <- list(swiss = statistics(plain(as.matrix(swiss))), swiss_gaps = statistics(gaps), ties = statistics(ties))

jsonlite::write_json(
  list(shrinkage = shrinkage_cases, matrices = lapply(matrices, plain), statistics = statistics_cases,
       longley = list(pearson = plain(cor(longley)), spearman = plain(cor(longley, method = "spearman")),
                      kendall = plain(cor(longley, method = "kendall")))),
  "r_values.json", digits = I(15), na = "null", null = "null"
)
