# Every target installs what it needs. The package itself goes into ./.library.
export R_LIBS := $(CURDIR)/.library
export PATH := $(PATH):$(HOME)/.cargo/bin
export CARGO_TARGET_DIR ?= $(CURDIR)/src/rust/target
CARGO = sh tools/cargo.sh
MANIFEST = --manifest-path src/rust/Cargo.toml
TESTTHAT = Rscript -e 'testthat::test_local(load_package = "installed", reporter = "check")'
CRATES = $(CARGO_TARGET_DIR)/vendor
TARBALL = vcensus_$(shell sed -n 's/^Version: //p' DESCRIPTION).tar.gz

.PHONY: demo test test-r test-rust test-current test-spark lint lint-r lint-rust dist check check-current coverage
.PHONY: bench accuracy docs site install needs-runtime needs-development needs-benchmark needs-website

demo: install
	Rscript dev/demo.R

test: test-r test-rust lint

test-r: needs-development install
	NOT_CRAN=true $(TESTTHAT)

# The bindings have no tests, but leaving them out would change the crates' features and compile faer again.
test-rust: install
	$(CARGO) test $(MANIFEST) --locked --release --workspace --tests

# The R tests again, on current R and packages, with DuckDB. This needs micromamba, and no R on the machine.
test-current: $(CRATES)
	sh dev/on-stack.sh current $(TESTTHAT)

test-spark: $(CRATES)
	sh dev/on-stack.sh spark Rscript dev/test-spark.R

lint: lint-r lint-rust

lint-r: needs-development install
	Rscript dev/lint.R

lint-rust: needs-development install
	$(CARGO) fmt $(MANIFEST) --all --check
	$(CARGO) clippy $(MANIFEST) --locked --workspace --all-targets -- -D warnings

dist: needs-development install dist/vendor.tar.xz
	sh dev/build-tarball.sh

check: dist
	sh dev/check-tarball.sh dist/$(TARBALL)

check-current: dist
	sh dev/on-stack.sh current env -u NOT_CRAN sh dev/check-tarball.sh $(CURDIR)/dist/$(TARBALL)

coverage: needs-development install
	NOT_CRAN=true Rscript dev/coverage.R

# `make bench ONLY=mass-impute` runs one script. Those in a folder of bench/ need the conda-forge stack of its name.
bench: needs-benchmark install dist/gpboost
	status=0; sh dev/run-scripts.sh $(wildcard bench/speed-$(ONLY)*.R) || status=1; \
	$(foreach script,$(wildcard bench/*/speed-$(ONLY)*.R), \
	  sh dev/on-stack.sh $(notdir $(patsubst %/,%,$(dir $(script)))) sh dev/run-scripts.sh $(script) || status=1;) \
	exit $$status

# One benchmark compares with GPBoost, which comes from PyPI.
dist/gpboost:
	python3 -m venv $@ && $@/bin/pip install --quiet gpboost pandas || { rm -rf $@; exit 1; }

# `make accuracy JOBS=2` runs two scripts at a time.
accuracy: needs-development install
	sh dev/run-scripts.sh $(if $(JOBS),-j $(JOBS)) bench/accuracy-$(ONLY)*.R

docs: needs-development install
	Rscript -e 'roxygen2::roxygenise(load_code = \(path) pkgload::load_all(path, compile = FALSE, helpers = FALSE)$$env)'
	Rscript dev/list-crates.R
	R CMD INSTALL --library=.library .
	Rscript -e 'knitr::knit("README.Rmd", quiet = TRUE)'

site: needs-website docs
	Rscript dev/build-site.R

install: needs-runtime $(CRATES)
	R CMD INSTALL --library=.library .

# All builds use the crates that the tarball carries, so they share what is compiled.
$(CRATES): src/rust/Cargo.lock
	sh tools/check-rust.sh
	cargo vendor $(MANIFEST) --locked --quiet --respect-source-config $@ >/dev/null
	touch $@

dist/vendor.tar.xz: $(CRATES)
	mkdir -p dist
	tar -c -C $(CARGO_TARGET_DIR) vendor | xz -6 > $@.part
	mv $@.part $@

# One installer at a time, also under `make -j`.
needs-development: needs-runtime
needs-benchmark needs-website: needs-development
needs-runtime needs-development needs-benchmark needs-website:
	sh dev/install-needs.sh $(@:needs-%=%)
