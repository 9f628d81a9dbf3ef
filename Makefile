# Every target installs what it needs. The package itself goes into ./.library.
export R_LIBS := $(CURDIR)/.library
export PATH := $(PATH):$(HOME)/.cargo/bin
export CARGO_TARGET_DIR ?= $(CURDIR)/src/rust/target
CARGO_FLAGS = --manifest-path src/rust/Cargo.toml

.PHONY: demo test lint test-rust test-r bench accuracy docs install needs-runtime needs-development

demo: install
	Rscript dev/demo.R

test: lint test-rust test-r

lint: needs-development install
	cargo fmt $(CARGO_FLAGS) --all --check
	cargo clippy $(CARGO_FLAGS) --locked --workspace --all-targets -- -D warnings
	Rscript dev/lint.R

test-rust: needs-runtime
	cargo test $(CARGO_FLAGS) --locked --release -p vcensus-core

test-r: needs-development install
	NOT_CRAN=true Rscript -e 'testthat::test_local(load_package = "installed", reporter = "check")'

# `make bench ONLY=mass-impute` runs one script.
bench: needs-development install
	sh dev/run-scripts.sh bench/speed-$(ONLY)*.R

accuracy: needs-development install
	sh dev/run-scripts.sh bench/accuracy-$(ONLY)*.R

docs: needs-development install
	Rscript -e 'roxygen2::roxygenise(load_code = \(path) pkgload::load_all(path, compile = FALSE, helpers = FALSE)$$env)'

install: needs-runtime
	R CMD INSTALL --library=.library .

needs-runtime needs-development:
	sh dev/install-needs.sh $(@:needs-%=%)
