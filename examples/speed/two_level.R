# The timed fit for two_level.py: prints seconds, and the variances of domains, clusters and units.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("lme4", quietly = TRUE)) quit()
n <- as.integer(arguments[2])
survey <- as.data.frame(matrix(readBin(arguments[1], "double", 8 * n), n))
names(survey) <- c("y", "domain", "cluster", paste0("x", 1:5))
survey$domain <- factor(survey$domain)
survey$cluster <- factor(survey$cluster)

model <- y ~ x1 + x2 + x3 + x4 + x5 + (1 | domain) + (1 | cluster)
times <- c()
while (sum(times) < 2) {
  times <- c(times, system.time(fit <- lme4::lmer(model, survey), gcFirst = FALSE)[["elapsed"]])
}
variances <- lme4::VarCorr(fit)
cat(format(c(min(times), variances$domain[1], variances$cluster[1], sigma(fit)^2), digits = 12))
