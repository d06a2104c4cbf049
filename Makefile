# `make help` lists the targets. Everything that they make or install lands in build/, target/ and
# node_modules/, but for Kitex's generated code.

PYTHON ?= python3
# PyPI tchannel needs a Python of its time: 3.11 at the latest.
PEER_PYTHON ?= $(firstword $(shell for v in python3 python3.11 python3.10 python3.9; do \
	$$v -c 'import sys; sys.exit(sys.version_info >= (3, 12))' 2>/dev/null && echo $$v; done; true) python3.11)
PREFIX ?= /usr/local
CFLAGS ?= -O2 -g

BUILD := $(CURDIR)/build
BIN := $(BUILD)/bin
VENV := $(BUILD)/venv
RELEASE := $(or $(CARGO_TARGET_DIR),$(CURDIR)/target)/release
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
GO_MODULES := bindings-go examples/go interop/go interop/kitex bench/go
VOLO := --manifest-path interop/volo/Cargo.toml --locked --target-dir $(BUILD)/volo
TEST_PACKAGES := -p example-greeter -p interop-peer -p bench-echo
JAVASCRIPT := '**/*.{js,mjs,ts,mts,cts}'
C_PROGRAMS := $(wildcard examples/c/*.c examples/demo/*.c bindings-c/tests/*.c interop/c/*.c bench/c/*.c)

export PKG_CONFIG_PATH := $(BUILD)/c/lib/pkgconfig

.PHONY: help build demo test test-collector lint format bench header install clean
.PHONY: rust libtchannel python node c-programs go-programs rust-programs peers programs

help:
	@echo 'make demo     one request through Node, Python, Go and C services'
	@echo 'make test     every test, with the real peers'
	@echo 'make test-collector  traces the demo into real SkyWalking collectors'
	@echo 'make lint     formatters, linters and type checkers (make format applies the first)'
	@echo 'make bench    echo, router and Thrift speed beside the peers'
	@echo 'make build    the command, libtchannel, and the Python and Node modules'
	@echo 'make install  libtchannel, its header and its pkg-config file, under PREFIX'
	@echo 'make header   regenerates tchannel.h'

build: libtchannel python node

# Built apart from the library, the test programs would have every shared crate compiled once more.
programs lint: PACKAGES = -p tchannel-cli -p tchannel-c $(TEST_PACKAGES)
# Link-time optimization takes about a minute for each program, so only the benchmark's have it.
programs test lint demo: export CARGO_PROFILE_RELEASE_LTO ?= false
bench: export CARGO_PROFILE_RELEASE_LTO = thin

rust:
	cargo build --release --locked $(PACKAGES)

# $(1) is where the files go, and $(2) where they will be found.
define install_libtchannel
	install -d $(1)/lib/pkgconfig $(1)/include
	install -C -m 755 $(RELEASE)/libtchannel.so $(1)/lib/libtchannel.so.1
	ln -sf libtchannel.so.1 $(1)/lib/libtchannel.so
	install -C -m 644 $(RELEASE)/libtchannel.a $(1)/lib/
	install -C -m 644 bindings-c/include/tchannel.h $(1)/include/
	sed 's|@PREFIX@|$(2)|; s|@VERSION@|$(VERSION)|' bindings-c/tchannel.pc.in > $(1)/lib/pkgconfig/tchannel.pc
endef

libtchannel: rust
	$(call install_libtchannel,$(BUILD)/c,$(BUILD)/c)

install: rust
	$(call install_libtchannel,$(DESTDIR)$(abspath $(PREFIX)),$(abspath $(PREFIX)))

header:
	UPDATE_HEADER=1 cargo test -p tchannel-c --test header

$(VENV)/.installed: requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -r $<
	touch $@

python: $(VENV)/.installed
	VIRTUAL_ENV=$(VENV) $(VENV)/bin/maturin develop --release --locked --quiet

node:
	node bindings-node/build.mjs

node_modules/.installed: package-lock.json
	npm ci --ignore-scripts
	touch $@

# A program lands under build/bin at the path of its source, such as build/bin/interop/c/peer.
c-programs: libtchannel
	@set -e; for source in $(C_PROGRAMS); do mkdir -p $(BIN)/$$(dirname $$source); \
		$(CC) -std=c11 -D_POSIX_C_SOURCE=200809L -Wall -Wextra -Wpedantic -Werror -pthread $(CFLAGS) \
			$$source -o $(BIN)/$${source%.c} $$(pkg-config --cflags --libs tchannel); done

go_build = cd $(1) && go build -o $(BIN)/$(1)/ ./...

go-programs: libtchannel $(BUILD)/.kitex-generated
	$(call go_build,examples/go)
	$(call go_build,interop/go)
	$(call go_build,interop/kitex)
	$(call go_build,bench/go)

$(BUILD)/.kitex-generated: interop/simple.thrift cli/src/echo.thrift interop/kitex/notes.proto
	rm -rf interop/kitex/kitex_gen
	set -e; cd interop/kitex; for idl in '-streamx ../simple.thrift' ../../cli/src/echo.thrift notes.proto; do \
		go tool kitex -module kitex $$idl; done
	mkdir -p $(@D) && touch $@

rust-programs:
	cargo build --release --locked -p tchannel-cli -p tchannel-c $(TEST_PACKAGES)
	install -d $(BIN)
	install -C $(addprefix $(RELEASE)/,tchannel example-greeter interop-peer interop-member bench-echo) $(BIN)/

# Go fetches tchannel-go and Kitex as it builds.
peers: $(BUILD)/etcd/.installed $(BUILD)/peer-python/.installed interop/npm/node_modules/.installed interop/skywalking/node_modules/.installed
	cargo build $(VOLO)

# Unless etcd is installed, Debian's package is unpacked here, which starts no service and needs no root.
$(BUILD)/etcd/.installed: APT = -qq -o Dir::State::Lists=$(@D)/lists -o Dir::Cache=$(@D)/cache
$(BUILD)/etcd/.installed:
	mkdir -p $(@D)/lists/partial $(@D)/cache
	command -v etcd || (cd $(@D) && apt-get $(APT) update && apt-get $(APT) download etcd-server && dpkg -x *.deb .)
	touch $@

$(BUILD)/peer-python/.installed: interop/pypi/requirements.txt
	$(PEER_PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -r $<
	touch $@

interop/npm/node_modules/.installed: interop/npm/package-lock.json
	cd interop/npm && npm_config_build_from_source=true \
		npm_config_nodedir="$$(node -p 'path.resolve(process.execPath, "../..")')" npm ci
	touch $@

interop/skywalking/node_modules/.installed: interop/skywalking/package-lock.json
	cd interop/skywalking && npm ci --ignore-scripts
	touch $@

programs: build c-programs go-programs rust-programs peers

demo: build c-programs
	cd examples/go && go build -o $(BIN)/examples/go/ ./stock
	@$(VENV)/bin/python examples/demo/run.py

test: programs node_modules/.installed
	cargo test --locked
	cd bindings-go && go test -race -count=1 ./...
	node --test bindings-node/test/*.test.mjs
	$(VENV)/bin/pytest -q

# It needs Java 17 and Maven.
test-collector: programs
	$(VENV)/bin/pytest -q --timeout=900 interop/collector/check.py

bench: programs
	cargo build $(VOLO) --release --bin volo-echo
	$(VENV)/bin/python -m bench.run $(ARGS)
	$(VENV)/bin/python -m bench.router
	$(VENV)/bin/python -m bench.scale
	$(VENV)/bin/python bench/thrift/run.py

lint: libtchannel python node_modules/.installed $(BUILD)/.kitex-generated
	cargo fmt --all --check
	cargo fmt --manifest-path interop/volo/Cargo.toml --check
	cargo clippy $(VOLO) -- -D warnings
	cargo clippy --workspace --all-targets --locked -- -D warnings
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/ruff check
	$(VENV)/bin/mypy
	$(VENV)/bin/python -m mypy.stubtest tchannel._native
	npx prettier --log-level warn --check $(JAVASCRIPT)
	npx eslint --max-warnings 0
	npx tsc
	! gofmt -l $(GO_MODULES) | grep .
	set -e; for module in $(GO_MODULES); do (cd $$module && go vet ./...); done

format: $(VENV)/.installed node_modules/.installed
	cargo fmt --all
	cargo fmt --manifest-path interop/volo/Cargo.toml
	$(VENV)/bin/ruff check --quiet --fix-only
	$(VENV)/bin/ruff format --quiet
	npx prettier --log-level warn --write $(JAVASCRIPT)
	gofmt -w $(GO_MODULES)

clean:
	rm -rf build target node_modules interop/kitex/kitex_gen interop/*/node_modules
	rm -f bindings-node/tchannel.node bindings-python/python/tchannel/*.so
