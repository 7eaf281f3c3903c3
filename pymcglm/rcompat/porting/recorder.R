# Record a script's calls of mcglm and htmcglm. R reads this as its profile, so the script itself
# runs as it always does. Each record is a file, written at once, as the script may stop anywhere.
local(envir = new.env(parent = baseenv()), {
  folder <- Sys.getenv("PYMCGLM_RECORDS")
  packages <- c("mcglm", "htmcglm")
  listed <- function(name) strsplit(Sys.getenv(name), " ")[[1]]
  builders <- listed("PYMCGLM_BUILDERS")
  tables <- listed("PYMCGLM_TABLES")
  sys.source(Sys.getenv("PYMCGLM_MENDING"), environment())
  originals <- list()
  known <- list()
  count <- 0
  busy <- FALSE

  # Workers of the parallel package write here too, so a key has the process in it.
  write_record <- function(...) {
    count <<- count + 1
    key <- sprintf("%.0f-%d-%09.0f", 1e6 * as.numeric(Sys.time()), Sys.getpid(), count)
    path <- file.path(folder, key)
    saveRDS(list(...), path, version = 2, compress = FALSE)
    file.rename(path, paste0(path, ".rds"))
    key
  }

  # Data alone: no environment, which could hold the whole workspace.
  bare <- function(x) {
    if (is.function(x) || is.environment(x)) return(NULL)
    if (is.call(x)) return(`attributes<-`(x, NULL))
    if (isS4(x)) return(if (inherits(x, "Matrix")) x)
    kept <- attributes(x)[intersect(names(attributes(x)), c("names", "dim", "dimnames", "levels", "class", "assign", "contrasts"))]
    if (is.data.frame(x)) kept$class <- "data.frame"
    if (is.list(x)) x <- lapply(unclass(x), bare)
    if (!is.null(x)) attributes(x) <- kept
    x
  }

  # The key of an object that is written once, however many calls use it.
  key_of <- function(x, write) {
    for (each in known) if (identical(each$value, x)) return(each$key)
    remember(x, write(x))
  }
  remember <- function(x, key, ...) {
    force(key)
    known <<- c(list(list(value = x, key = key, ...)), utils::head(known, 99))
    key
  }

  # Our own work must leave no trace: no output, no warning, and no random number used.
  unseen <- function(expression) {
    seed <- globalenv()$.Random.seed
    was <- busy
    busy <<- TRUE
    on.exit({
      busy <<- was
      if (!is.null(seed)) assign(".Random.seed", seed, globalenv())
    })
    utils::capture.output(value <- tryCatch(suppressMessages(suppressWarnings(expression)), error = function(e) {
      structure(conditionMessage(e), class = "failure")
    }))
    value
  }
  or_null <- function(expression) if (!inherits(value <- unseen(expression), "failure")) value

  # What each variable of a formula came to. They may lie outside the data.
  variables_of <- function(formula, data) or_null({
    frame <- stats::model.frame(formula, data, na.action = stats::na.pass)
    values <- lapply(frame, function(x) if (is.character(x)) factor(x) else x)
    list(expressions = as.list(attr(attr(frame, "terms"), "variables"))[-1], values = unname(values))
  })

  slim <- function(fit) {
    fit <- unclass(fit)
    fit$variables <- lapply(fit$linear_pred, variables_of, fit$data)
    fit$list_X <- lapply(fit$list_X, `rownames<-`, NULL)
    fit[c("C", "inv_C", "W", "mu_list")] <- NULL
    bare(fit)
  }

  # R keeps a missing response as a 0 of weight 0. These are the arguments without its row.
  on_complete_rows <- function(fit, arguments) {
    weights <- matrix(fit$weights, fit$n_obs)
    kept <- rowSums(weights == 0) == 0
    rows <- function(x) if (length(x) == length(kept)) x[kept] else x
    arguments$data <- fit$data[kept, , drop = FALSE]
    arguments$matrix_pred <- lapply(fit$matrix_pred, lapply, function(z) z[kept, kept])
    arguments$offset <- lapply(fit$offset, rows)
    arguments$Ntrial <- lapply(fit$Ntrial, rows)
    arguments$weights <- lapply(seq_len(ncol(weights)), function(r) weights[kept, r])
    arguments
  }

  # The same fit without what pymcglm does not copy: those zeros, and R's derivative of expm.
  refitted <- function(fit, arguments) or_null({
    commute <- function(z) all(utils::combn(z, 2, function(p) max(abs(p[[1]] %*% p[[2]] - p[[2]] %*% p[[1]])) == 0))
    doubtful <- unlist(fit$covariance) == "expm" & lengths(fit$matrix_pred) > 1
    wrong_expm <- !all(vapply(fit$matrix_pred[doubtful], commute, NA))
    zeros <- any(fit$weights == 0) &&
      (length(fit$list_X) > 1 || !all(vapply(fit$matrix_pred[[1]], Matrix::isDiagonal, NA)))
    if (wrong_expm || zeros) {
      solver <- if (wrong_expm) with_true_expm(originals$mcglm) else originals$mcglm
      do.call(solver, if (zeros) on_complete_rows(fit, arguments()) else arguments())
    }
  })

  # Names from which htmcglm cannot misread the terms.
  plain_names <- function(formula, x, data) {
    factors <- attr(stats::terms(formula, data = data), "factors")
    term <- attr(x, "assign")
    vapply(seq_along(term), function(j) {
      if (term[j] == 0) return("(Intercept)")
      members <- which(factors[, term[j]] > 0)
      paste0("v", members, "c", if (length(members) == 1) j - match(term[j], term) else 0, "e", collapse = ":")
    }, "")
  }

  # The stacked rows in the order of their clusters, which R's sums take for granted.
  sorted_by_cluster <- function(arguments) {
    fit <- arguments$object
    id <- rep(arguments$id, length.out = length(fit$residuals))
    if (!is.unsorted(rows <- order(id))) return(arguments)
    gradient <- as.matrix(Matrix::bdiag(lapply(fit$mu_list, `[[`, "D")))
    fit$mu_list <- list(list(mu = fit$fitted[rows], D = gradient[rows, , drop = FALSE]))
    for (name in c("residuals", "fitted")) fit[[name]] <- fit[[name]][rows]
    for (name in c("C", "inv_C")) fit[[name]] <- fit[[name]][rows, rows]
    list(object = fit, id = id[rows])
  }

  # The call again, with R's known faults removed. NULL if none of them could touch it.
  mended_call <- function(name, arguments) or_null({
    given <- arguments
    true_fit <- function(fit) {
      for (each in known) if (!is.null(each$mended) && identical(each$value, fit)) return(each$mended)
      fit
    }
    one <- inherits(given$object, "mcglm")
    arguments$object <- if (one) true_fit(given$object) else lapply(given$object, true_fit)
    if (one && arguments$object$n_obs < given$object$n_obs) {
      kept <- rowSums(matrix(given$object$weights, given$object$n_obs) == 0) == 0
      if (!is.null(given$id)) arguments$id <- given$id[kept]
      if (!is.null(given$data)) arguments$data <- given$data[kept, , drop = FALSE]
    }
    if (grepl("anova_I+$", name)) {
      fit <- arguments$object
      arguments$object$beta_names <- Map(plain_names, fit$linear_pred, fit$list_X, list(fit$data))
    }
    if (!is.null(arguments$id)) arguments[c("object", "id")] <- sorted_by_cluster(arguments)[c("object", "id")]
    if (!identical(arguments, given)) do.call(originals[[name]], arguments)
  })

  record <- function(name, frame, supplied, text, value, error) {
    arguments <- function(names = supplied) lapply(sapply(names, as.name, simplify = FALSE), eval, frame)
    symbol <- function(argument) {
      given <- do.call(substitute, list(as.name(argument), frame))
      if (is.name(given)) as.character(given)
    }
    if (name %in% builders) {
      if (!is.null(error)) return()
      given <- arguments()
      data <- if (is.data.frame(given$data)) key_of(given$data, function(x) write_record(kind = "data", data = bare(x)))
      write_record(kind = "builder", name = name, data = data, arguments = bare(given[names(given) != "data"]))
    } else if (!is.null(error)) {
      write_record(kind = "error", name = name, text = text, error = error)
    } else if (name == "mcglm") {
      mended <- refitted(value, arguments)
      key <- write_record(kind = "fit", name = name, text = text, fit = slim(value), data_name = symbol("data"),
                          mended = if (!is.null(mended)) slim(mended))
      remember(value, key, mended = mended)
    } else {
      given <- arguments()
      fits <- if (inherits(given$object, "mcglm")) list(given$object) else given$object
      loaded <- function(fit) write_record(kind = "fit", name = "mcglm", text = "a fit that the script loaded or edited", fit = slim(fit))
      keys <- vapply(fits, key_of, "", loaded)
      write_record(kind = "table", name = name, text = text, fits = unname(keys), listed = !inherits(given$object, "mcglm"),
                   fit_name = symbol("object"), arguments = bare(given[!names(given) %in% c("object", "data")]),
                   value = bare(value), mended = bare(mended_call(name, given)))
    }
  }

  # Whether one of the packages' own functions made the call. An argument that they only force is
  # the script's: its parent is the script's frame.
  from_packages <- function(number) {
    parents <- sys.parents()
    while (parents[number] > 0 && parents[number] < number) {
      number <- parents[number]
      if (environmentName(topenv(sys.frame(number))) %in% packages) return(TRUE)
    }
    FALSE
  }

  intercept <- function(name, frame) {
    number <- sys.parent()
    parameters <- setdiff(names(formals(originals[[name]])), "...")
    supplied <- Filter(function(each) !eval(as.call(list(missing, as.name(each))), frame), parameters)
    dots <- if ("..." %in% names(formals(originals[[name]]))) list(quote(...))
    call <- as.call(c(as.name(name), sapply(supplied, as.name, simplify = FALSE), dots))
    scope <- list2env(originals[name], parent = frame)
    if (busy || from_packages(number)) return(eval(call, scope))
    written <- sys.call(number)
    written[[1]] <- as.name(name)
    for (k in seq_along(written)) { # do.call puts whole values in the call
      if (is.recursive(written[[k]]) && !is.language(written[[k]]) && utils::object.size(written[[k]]) > 1500) written[[k]] <- quote(...)
    }
    text <- paste(trimws(deparse(written, width.cutoff = 200, nlines = 3)), collapse = " ")
    result <- NULL
    error <- "it was interrupted"
    on.exit({
      outcome <- unseen(record(name, frame, supplied, text, result$value, if (is.null(result)) error))
      if (inherits(outcome, "failure") && !name %in% builders) write_record(kind = "lost", name = name, text = text, error = unclass(outcome))
    })
    result <- withCallingHandlers(withVisible(eval(call, scope)), error = function(e) error <<- conditionMessage(e))
    if (result$visible) result$value else invisible(result$value)
  }

  wrap <- function(package, ...) {
    namespace <- asNamespace(package)
    write_record(kind = "version", name = package, text = unname(getNamespaceVersion(package)))
    for (name in c("mcglm", builders, tables)) {
      bound <- intersect(c(paste0(name, ".mcglm"), name), ls(namespace))[1]
      if (is.na(bound)) next
      originals[[name]] <<- namespace[[bound]]
      body <- as.call(list(intercept, name, as.call(list(environment))))
      wrapper <- as.function(c(formals(originals[[name]]), body), envir = baseenv())
      unlockBinding(bound, namespace)
      assign(bound, wrapper, namespace)
      lockBinding(bound, namespace)
      if (bound != name) registerS3method(name, "mcglm", wrapper, namespace)
    }
  }

  write_record(kind = "version", name = "R", text = format(getRversion()))
  for (package in packages) setHook(packageEvent(package, "onLoad"), wrap)

  # The script's name for a fit.
  addTaskCallback(function(expression, value, ...) {
    if (inherits(value, "mcglm") && is.call(expression) && length(expression) == 3 &&
        deparse(expression[[1]])[1] %in% c("<-", "=") && is.name(expression[[2]])) {
      for (each in known) if (identical(each$value, value)) {
        unseen(write_record(kind = "name", fits = each$key, fit_name = as.character(expression[[2]])))
        break
      }
    }
    TRUE
  })

  # The profile that R would have read in place of this one.
  own <- c(Sys.getenv("PYMCGLM_PROFILE"), ".Rprofile", "~/.Rprofile")
  own <- if (nzchar(own[1])) own[1] else own[-1]
  for (profile in utils::head(own[file.exists(own)], 1)) sys.source(profile, globalenv())
  invisible()
})
