# `make help` lists the targets.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
# dev or release. Images, the archive and the conformance suite default to release, and everything else to dev, which builds sooner.
PROFILE ?= $(if $(filter images static archive conformance,$(MAKECMDGOALS)),release,dev)
BIN = $(TARGET)/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))
FILE ?= deploy/examples/cluster.yaml
REGISTRY ?= localhost
TAG ?= dev
ENGINE ?= $(shell docker info >/dev/null 2>&1 && echo docker || echo buildah)
HELM ?= $(shell command -v helm || echo ~/.cache/keyfleet-testbed/helm)
OUT ?= $(TARGET)/images/build/out

# These are always built apart from the node's crates. Building both at once would merge their
# dependencies' features, and so compile the Kubernetes libraries a second time.
KUBERNETES := keyfleet-crds keyfleet-mover keyfleet-operator keyfleet-planner
NODE_PACKAGES := --workspace $(addprefix --exclude ,$(KUBERNETES) keyfleet-e2e)

.PHONY: help build run test lint conformance bench fuzz e2e images images-docker images-buildah static e2e-image generate
.PHONY: plugin clients gitops-health test-deploy chart archive

help: ## List the targets
	@sed -nE 's/^([a-z0-9-]+):.*## (.*)/\1\t\2/p' Makefile | expand -t 16

build: ## Build keyfleet-node and keyfleet-operator
	cargo build --locked --profile $(PROFILE) -p keyfleet-node
	cargo build --locked --profile $(PROFILE) -p keyfleet-operator

plugin: ## Build kubectl-keyfleet and its completion
	cargo build --locked --profile $(PROFILE) -p kubectl-keyfleet

run: build ## Run a cluster on this machine; FILE names the resource, and ARGS adds options
	@exec $(BIN)/keyfleet-operator local $(FILE) $(ARGS)

test: ## Run the tests that need neither root nor Kubernetes
	cargo build --locked -p keyfleet-node
	cargo test --locked $(NODE_PACKAGES)
	cargo test --locked $(addprefix -p ,$(KUBERNETES))

lint: ## Run the linters; needs shellcheck, Helm, and what `make clients` needs
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	$(MAKE) -C e2e/clients lint
	test -z "$$(gofmt -l e2e/gitops)" && $(GITOPS_GO) vet $(GITOPS_GO_FLAGS) .
	shellcheck .ci/run e2e/run e2e/debian-packages e2e/debian-references e2e/testbed/testbed
	e2e/testbed/testbed lint
	$(HELM) lint --strict charts/keyfleet
	diff deploy/install.yaml <($(INSTALL_YAML)) || { echo 'deploy/install.yaml is stale; run make generate'; exit 1; }

.PHONY: references conformance-quick differential sanitize
# Valkey's suite and Redis 8.0 are not ours, so they are kept outside the checkout.
REFERENCES := $(HOME)/.cache/keyfleet/references
references:
	e2e/debian-references $(REFERENCES)

conformance: $(if $(VALKEY_SOURCE),,references) ## Run Valkey's Tcl suite on the node; ARGS picks files, and VALKEY_SOURCE may name its source
	cargo build --locked --profile $(PROFILE) -p keyfleet-node
	cargo run --locked -q -p keyfleet-conformance -- $(BIN)/keyfleet-node '$(or $(VALKEY_SOURCE),$(REFERENCES)/valkey)' $(ARGS)

# Files that a debug build passes soon. Those with statistical tests or narrow limits on time are left out.
QUICK_FILES := unit/type/incr unit/type/string integration/aof integration/convert \
	$(addprefix unit/,acl auth bitfield bitops functions keyspace multi protocol pubsub sort)
conformance-quick: ## Run the part of that suite which CI runs, on a debug build
	$(MAKE) conformance PROFILE=dev ARGS='$(QUICK_FILES)'

differential: $(if $(REDIS),,references) ## Compare random commands with Redis 8.0; REDIS may name its server
	KEYFLEET_PEERS=$(or $(REDIS),$(REFERENCES)/redis-server) KEYFLEET_MAY_SKIP= cargo test --locked $(NODE_PACKAGES) --test differential

# The stable compiler ships the sanitizer, but takes its flag only with RUSTC_BOOTSTRAP. With --target
# the flags stay off build scripts, and what is built stays apart from the other builds.
sanitize: HOST = $(shell rustc --print host-tuple)
sanitize: ## Run the tests of the store and of Lua under AddressSanitizer
	RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Zsanitizer=address CFLAGS=-fsanitize=address \
		cargo test --locked --target $(HOST) -p keyfleet-store -p keyfleet-lua --lib --tests $(ARGS)

bench: ## Measure the node beside the servers in KEYFLEET_PEERS; ARGS picks parts
	cargo build --locked --release -p keyfleet-node
	cargo run --locked --release -q -p keyfleet-bench -- $(TARGET)/release/keyfleet-node $(ARGS)

FUZZ ?= resp config rdb bus
FUZZ_SECONDS ?= 600
fuzz: HOST = $(shell rustc --print host-tuple)
fuzz: COVERAGE = level=4 inline-8bit-counters pc-table trace-compares
fuzz: ## Fuzz the parsers named in FUZZ, each for FUZZ_SECONDS
	RUSTFLAGS='-Cpasses=sancov-module $(addprefix -Cllvm-args=-sanitizer-coverage-,$(COVERAGE))' \
		cargo build --locked --profile fuzz --target $(HOST) -p keyfleet-fuzz --features libfuzzer
	for name in $(FUZZ); do \
		mkdir -p $(TARGET)/corpus/$$name; \
		FUZZ=$$name $(TARGET)/$(HOST)/fuzz/keyfleet-fuzz -max_total_time=$(FUZZ_SECONDS) -timeout=20 -verbosity=0 \
			-print_final_stats=1 -artifact_prefix=$(TARGET)/corpus/$$name- $(TARGET)/corpus/$$name; \
	done

e2e: ## Run the suite on real Kubernetes; ARGS picks tests by name
	e2e/run --skip long:: $(ARGS)

.PHONY: e2e-long simulate crossing released-node has-release upgrade bench-operator
e2e-long: ## Run the scenarios on Kubernetes that take minutes, and print their times
	e2e/run $(or $(ARGS),long::)

bench-operator: BENCH = cargo bench --locked --profile dev -p keyfleet-e2e --bench operator
bench-operator: ## Measure one operator with 200 resources; needs the testbed
	cargo build --locked --profile $(PROFILE) -p keyfleet-operator
	$(BENCH) --no-run
	e2e/testbed/testbed build
	trap 'e2e/testbed/testbed down' EXIT; e2e/testbed/testbed bare; \
		e2e/testbed/testbed run $(BENCH) --offline -q -- $(BIN)/keyfleet-operator

# It is built in a target folder of its own, since Cargo would take its crates for this checkout's.
RELEASE := 45ec9bf
RELEASED_NODE := $(HOME)/.cache/keyfleet/node-$(RELEASE)
released-node: $(RELEASED_NODE) ## Build the last release's node from git history, and print its path for KEYFLEET_RELEASED_NODE
	@echo $<

# Fails in a shallow clone or an export, unless the release has been built on this machine before.
has-release:
	@test -x $(RELEASED_NODE) || git cat-file -e '$(RELEASE)^{commit}'

upgrade: $(RELEASED_NODE) ## Roll a loaded cluster and a RedisSentinel from the last release's node to this one
	cargo build --locked -p keyfleet-node
	KEYFLEET_RELEASED_NODE=$< cargo test --locked $(addprefix -p ,$(KUBERNETES)) --test local upgrade::

$(RELEASED_NODE):
	source=$$(mktemp -d); trap 'rm -rf $$source' EXIT; git archive $(RELEASE) | tar -x -C $$source; \
		(cd $$source && CARGO_TARGET_DIR=target cargo build -q --locked -p keyfleet-node); \
		install -D $$source/target/debug/keyfleet-node $@

simulate: SEEDS = 0..100000
simulate: ## Simulate whole nodes under faults; SEEDS is a range, or one seed to replay with its logs
	cargo run --locked -q --profile simulate -p keyfleet-simulation -- $(SEEDS)

crossing: SEEDS = 500
crossing: ## Run the crossing test on an optimised node; SEEDS is a count, or a range such as 500..900
	cargo build --locked --release -p keyfleet-node
	KEYFLEET_NODE=$(TARGET)/release/keyfleet-node KEYFLEET_CROSSING_SEEDS=$(SEEDS) \
		cargo test --locked -p keyfleet-node --test crossing whichever_events_meet -- --nocapture

# With the testbed's flags, the Kubernetes libraries that it compiled are used again.
GITOPS_GO := CGO_ENABLED=0 go -C e2e/gitops
GITOPS_GO_FLAGS := -gcflags=all=-dwarf=false

gitops-health:
	$(GITOPS_GO) build $(GITOPS_GO_FLAGS) -o $(TARGET)/debug/gitops-health .

test-deploy: ## Test the chart, alerts, GitOps files and Compose file; needs Helm, kubectl, promtool and Go
	cargo build --locked -p keyfleet-node
	promtool test rules e2e/monitoring/alerts.test.yaml
	$(GITOPS_GO) test $(GITOPS_GO_FLAGS) -count=1 .
	PATH=$(dir $(HELM)):$$PATH cargo test --locked -p keyfleet-e2e --test deploy -- --ignored

clients: build ## Run real clients through failovers and reshards; needs Java, Maven, Python, Node.js and Go
	$(MAKE) -C e2e/clients
	cargo test --locked -p keyfleet-e2e --test clients -- --ignored --test-threads 1 --nocapture $(ARGS)

images: ## Build the node and operator images, with Docker or else buildah
	$(MAKE) images-$(ENGINE) PROFILE=$(PROFILE)

images-docker:
	for image in node operator; do \
		docker build --build-arg PROFILE=$(PROFILE) --target $$image -t $(REGISTRY)/keyfleet-$$image:$(TAG) .; \
	done

# The programs are compiled here and stand in for the build stage, so no base image is pulled.
images-buildah:
	@command -v buildah >/dev/null || { echo 'make images needs Docker or buildah'; exit 1; }
	$(MAKE) static PROFILE=$(PROFILE)
	for image in node operator; do \
		buildah build -q --build-context build=$(dir $(OUT)) --target $$image -t $(REGISTRY)/keyfleet-$$image:$(TAG) .; \
	done

# $(call link-static,PACKAGE,PROGRAM,FOLDER). The flags reach the last crate only, so libraries
# that are already built are used as they are.
define link-static
cargo rustc --locked --profile $(PROFILE) -p $1 --bin $2 -- -C target-feature=+crt-static -C strip=symbols
install -D $(BIN)/$2 $3/$2
endef

static:
	$(call link-static,keyfleet-node,keyfleet-node,$(OUT))
	$(call link-static,keyfleet-operator,keyfleet-operator,$(OUT))
	mkdir -p $(OUT)/data

e2e-image: ROOT = $(TARGET)/images/client
e2e-image:
	@command -v redis-cli >/dev/null || { echo 'make e2e needs redis-cli on PATH'; exit 1; }
	rm -rf $(ROOT)
	$(call link-static,keyfleet-e2e,client,$(ROOT))
	cp -L "$$(command -v redis-cli)" $(ROOT)/redis-cli
	ldd $(ROOT)/redis-cli | grep -o '/[^ ]*' | xargs cp -L --parents -t $(ROOT)
	$(ENGINE) build -q -f e2e/client.Dockerfile -t $(REGISTRY)/keyfleet-e2e-client:$(TAG) $(ROOT)

chart: ## Package the chart in the target folder, with the images of REGISTRY and TAG as its defaults
	rm -rf $(TARGET)/chart && mkdir -p $(TARGET)/chart && cp -r charts/keyfleet LICENSE $(TARGET)/chart
	mv $(TARGET)/chart/LICENSE $(TARGET)/chart/keyfleet
	sed 's|: localhost/|: $(REGISTRY)/|; s|tag: dev$$|tag: "$(TAG)"|' charts/keyfleet/values.yaml >$(TARGET)/chart/keyfleet/values.yaml
	$(HELM) package $(TARGET)/chart/keyfleet --destination $(TARGET)/chart

INSTALL_YAML = \
	printf '\# Generated from charts/keyfleet by make generate.\n'; \
	printf 'apiVersion: v1\nkind: Namespace\nmetadata:\n  name: keyfleet-system\n'; \
	$(HELM) template keyfleet charts/keyfleet --namespace keyfleet-system

generate: ## Write the CRDs, deploy/install.yaml and the generated docs again; needs Helm
	UPDATE_GENERATED=1 cargo test --locked -p keyfleet-config --test config reference
	UPDATE_GENERATED=1 cargo test --locked -p keyfleet-node --test node reference
	UPDATE_GENERATED=1 cargo test --locked $(addprefix -p ,$(KUBERNETES)) --test api generated_files
	{ $(INSTALL_YAML); } >deploy/install.yaml

archive: ARCHIVE = $(TARGET)/archive
archive: ## Pack the static programs and the plugin for this machine's architecture
	$(MAKE) static plugin PROFILE=$(PROFILE)
	rm -rf $(ARCHIVE) && mkdir $(ARCHIVE)
	cp LICENSE $(OUT)/keyfleet-* $(BIN)/kubectl{,_complete}-keyfleet $(ARCHIVE)
	cd $(ARCHIVE) && tar -czf $(TARGET)/keyfleet-linux-$$(uname -m).tar.gz *
