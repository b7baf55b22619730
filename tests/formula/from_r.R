# R's answers to generated expressions and formulas, for test_against_r.py: Rscript tests/formula/from_r.R [count] [file]
library(splines)
arguments <- commandArgs(TRUE)
count <- if (length(arguments)) as.integer(arguments[1]) else 600
target <- if (length(arguments) > 1) arguments[2] else "tests/formula/from_r.json"
set.seed(1)

pick <- function(...) sample(c(...), 1)
gaps <- function(x) replace(x, sample(length(x), length(x) / 8), NA)
trial <- function(people) {
  d <- expand.grid(person = seq_len(people), period = 1:4, cluster = 1:4)[-1]
  n <- nrow(d)
  d$treatment <- as.integer(d$period > c(1, 2, 3, 2)[d$cluster])
  transform(d,
    arm = c("control", "intervention")[treatment + 1], y = round(rnorm(n), 3), a = round(rnorm(n, 1, 2), 2),
    k = sample(0:6, n, TRUE), bp.1 = gaps(round(runif(n, 1, 9), 1)), bp.10 = gaps(sample(-3:3, n, TRUE)),
    flag = runif(n) < 0.5, seen = gaps(runif(n) < 0.5), sex = sample(c("F", "M"), n, TRUE),
    site = gaps(sample(c("east", "north", "west"), n, TRUE)),
    grade = ordered(gaps(sample(c("low", "medium", "high"), n, TRUE)), c("none", "low", "medium", "high")))
}

# Each template is filled in from the left: N is a number, L a logical and F a factor. Operands get no brackets of
# their own, so that the order of operations is tested too.
leaves <- list(
  N = c("a", "k", "bp.1", "bp.10", "period", "treatment", "flag", "seen", "2", "0.5", "3L", "pi", "10"),
  L = c("flag", "seen", "sex == 'F'", "site != 'east'", "grade >= 'medium'", "'low' < grade", "is.na(bp.1)",
        "site %in% c('east', 'west')", "k %in% 2:4", "grade %in% c('low', NA)", "sex > 'F'", "k == '2'", "T"),
  F = c("factor(k)", "factor(site)", "grade", "factor(grade)", "as.factor(grade)", "factor(seen)", "addNA(site)",
        "factor(sex, levels = c('M', 'F'), labels = c('man', 'woman'))", "relevel(factor(site), ref = 'west')",
        "relevel(factor(k), 3)", "factor(site, exclude = 'east')", "factor(site, exclude = NULL)", "droplevels(grade)",
        "factor(k, 1:4, c('x', 'x', 'y', 'z'))", "factor(flag, c(TRUE, FALSE), c('on', 'off'))", "ordered(k)",
        "factor(sex, labels = 's')", "factor(period)", "factor(treatment)"))
templates <- list(
  N = c("<N> + <N>", "<N> - <N>", "<N> * <N>", "<N> / <N>", "<N>^2", "2^-<N>", "-<N>", "(<N>)", "<N> %% 3", "<N> %/% 2",
        "k %% <N>", "(<L>) + (<L>)", "(<L>) - (<L>)", "abs(<N>)", "sqrt(abs(<N>))", "log(abs(<N>) + 1, 2)",
        "log(base = 3, 1 + abs(<N>))", "exp(-abs(<N>))", "floor(<N>)", "ceiling(<N>)", "trunc(<N>)", "sign(<N>)",
        "round(<N>)", "round(<N>, 1)", "round(<N>, digits = -1)", "signif(<N>, 2)", "cos(<N>)", "plogis(<N>)",
        "pmin(<N>, <N>)", "pmax(a, <N>, <N>)", "pmax(<N>, <N>, na.rm = TRUE)", "ifelse(flag | <L>, <N>, <N>)",
        "ifelse(no = <N>, <L>, NA)", "as.integer(<N>)", "as.numeric(<L>)", "as.numeric(<F>)", "as.integer(<F>)",
        "as.numeric(as.character(factor(k)))", "mean(<N>, na.rm = TRUE)", "mean(a, 0.2)", "median(<N>, na.rm = T)",
        "sd(a + <N>, na.rm = TRUE)", "var(k)", "min(<N>, <N>, na.rm = TRUE)", "max(<N>, na.rm = TRUE)", "IQR(a)",
        "mad(a)", "sum(<L>, na.rm = TRUE)", "quantile(<N>, 0.3, na.rm = TRUE)", "mean(a[treatment == 0])", "rank(k)",
        "scale(bp.1)", "scale(a, FALSE)", "scale(k, 2, 3)", "findInterval(<N>, c(0, 1, 3))",
        "cut(<N>, c(-Inf, 0, 2, Inf), labels = FALSE)"),
  L = c("<N> > <N>", "<N> <= <N>", "<N> == <N>", "<N> != <N>", "<L> & <L>", "<L> | <L>", "!<L>", "(<L>)", "<N> & <L>",
        "xor(<L>, <L>)", "is.na(<N>)", "is.finite(<N>)", "<N> %in% c(0, 1, 2)", "!<N> %in% 1:2", "as.logical(<N>)",
        "ifelse(<L>, <L>, <L>)", "complete.cases(bp.1, site)", "cut(a, 3, ordered_result = TRUE, labels = 1:3) > 1"),
  F = c("factor(<L>)", "factor(round(<N>))", "cut(a + <N>, 3)", "cut(k - <N>, c(0, 1, 5))", "cut(<N>, -2:3, right = FALSE)",
        "cut(bp.1, quantile(bp.1, 0:3 / 3, na.rm = TRUE), include.lowest = TRUE)", "cut(k, seq(0, 6, by = 2), inc = T)",
        "cut(k, c(0, 3, 6), c('lo', 'hi'), TRUE, FALSE)", "interaction(<F>, sex)", "interaction(sex, <L>, drop = TRUE)",
        "factor(ifelse(<L>, 'yes', site))"))
generate <- function(kind, depth) {
  text <- if (depth == 0) pick(leaves[[kind]]) else pick(templates[[kind]])
  while ((at <- regexpr("<[NLF]>", text)) > 0) {
    regmatches(text, at) <- generate(substr(text, at + 1, at + 1), sample(depth, 1) - 1)
  }
  text
}

d <- trial(1)
expressions <- c(leaves$L, leaves$F, replicate(count, generate(pick("N", "N", "L", "F"), pick(1, 2, 3))))
answer <- function(text) {
  value <- tryCatch(eval(str2lang(text), d), condition = function(condition) NULL)
  if (length(value) != nrow(d) || all(is.na(value)) || !(is.factor(value) || all(is.finite(value) | is.na(value)))) return(NULL)
  if (!is.factor(value)) return(list(text = text, numbers = as.numeric(value)))
  list(text = text, codes = as.integer(value), levels = I(gsub(" ", "", replace(levels(value), is.na(levels(value)), "NA"))))
}
bases <- c("ns(a, 3)", "splines::ns(bp.1, df = 4, intercept = TRUE)", "ns(a, knots = c(2, 0), Boundary.knots = c(-1, 3))",
           "ns(k)", "bs(a, 5)", "bs(bp.1, df = 4, degree = 2)", "bs(a, knots = c(2, 0), degree = 1, intercept = TRUE)",
           "bs(a, df = 4, Boundary.knots = c(-1, 3))", "poly(a, 3)", "poly(k, degree = 2, raw = T)")

# Two formulas are one model if least squares gives them the same rows, rank and residual sum of squares.
wide <- trial(8)
wide$y[seq(3, nrow(wide), 7)] <- NA
factors <- c("a", "k", "flag", "sex", "site", "grade", "I(k > 2)", "(a > 1)", "cut(a, 3)", "ns(a, 2)", "bs(a, df = 4)",
             "I(a > median(a))", "ifelse(flag, 0, bp.1)", "factor(k %/% 3)")
shapes <- c("1 + 2", "1 * 2", "1:2", "1/2", "1 + 2 %in% 1", "1 * 2 - 1", "(1 + 2 + 3)^2", "1 * (2 + 3)", "(1 + 2):3",
            "1 + 2:3", "1/2/3", "(1 + 2)/3", "1 * 2 * 3 - 1:2:3")
shaped <- function() {
  parts <- strsplit(sub("\\^2", "^t", pick(shapes)), "")[[1]]
  chosen <- sample(factors, 3)
  parts[parts == "t"] <- "two"
  parts[parts %in% 1:3] <- chosen[as.integer(parts[parts %in% 1:3])]
  sub("^two", "^2", paste(parts, collapse = ""), fixed = TRUE)
}
formulas <- c(
  paste("y ~", c("arm:sex", "factor(treatment)/a", "arm + arm:a", "0 + arm", "arm * flag - flag", "sex/arm",
                 "relevel(factor(arm), 'intervention') * a", "I(arm == 'control') + a", "arm + (a - 1)", "arm + a + -1",
                 "I(as.numeric(factor(arm)) * a)"), "+ period"),
  replicate(count / 5, paste("y ~", pick("", "", "0 +"), "treatment + period +", shaped())))
fitted <- function(text) {
  fit <- lm(as.formula(text), wide)
  list(text = text, rows = nobs(fit), rank = fit$rank, squares = deviance(fit))
}

found <- list(
  data = d, wide = wide, expressions = Filter(Negate(is.null), lapply(unique(expressions), answer)),
  bases = lapply(bases, function(text) list(text = text, columns = t(unclass(suppressWarnings(eval(str2lang(text), d)))))),
  formulas = lapply(unique(formulas), fitted))
text <- jsonlite::toJSON(found, dataframe = "columns", auto_unbox = TRUE, digits = I(10), na = "null")
writeLines(gsub('{"text"', '\n{"text"', text, fixed = TRUE), target)
