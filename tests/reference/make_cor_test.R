# Writes cor_test.json from R's stats. Run it in this folder:
#   Rscript make_cor_test.R
set.seed(2)
x <- round(matrix(rnorm(30 * 5), 30) + outer(rnorm(30), c(4, 2, -1, 0.3, 0)), 1)
covariates <- round(matrix(rnorm(30 * 2), 30) + x[, 1:2] / 4, 2)
gaps <- replace(x, c(sample(120, 25), 126:150), NA)
pairs <- combn(5, 2)

fields <- function(cor, p, interval) {
  list(cor = cor, p_value = p, q_value = p.adjust(p, "BH"), low = interval[1, ], high = interval[2, ])
}

by_cor_test <- function(method) {
  tests <- apply(pairs, 2, function(k) {
    cor.test(gaps[, k[1]], gaps[, k[2]], method = method, exact = FALSE, conf.level = 0.9)
  })
  interval <- sapply(tests, function(t) if (is.null(t$conf.int)) c(NA, NA) else t$conf.int)
  fields(unname(sapply(tests, `[[`, "estimate")), sapply(tests, `[[`, "p.value"), interval)
}

# A partial correlation has the test of a slope.
p <- apply(pairs, 2, function(k) coef(summary(lm(x[, k[1]] ~ x[, k[2]] + covariates)))[2, 4])
r <- cor(resid(lm(x ~ covariates)))[t(pairs)]
partial <- fields(r, p, tanh(outer(qnorm(c(0.05, 0.95)) / sqrt(30 - 3 - 2), atanh(r), "+")))

methods <- sapply(c("pearson", "spearman", "kendall"), by_cor_test, simplify = FALSE)
all <- c(list(x = x, gaps = gaps, covariates = covariates, partial = partial), methods)
jsonlite::write_json(all, "cor_test.json", digits = NA, na = "null")
