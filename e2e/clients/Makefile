# Builds and lints the examples, each into its own folder `target`. `make clients` at the root runs them.
MAVEN := MAVEN_OPTS=-XX:TieredStopAtLevel=1 mvn --quiet --batch-mode
VENV := redis-py/target

.PHONY: build lint
build: java/target/built ioredis/target/example.js $(VENV)/built go-redis/target/example

# javac and tsc check their programs as they build them.
lint: java/target/built ioredis/target/example.js $(VENV)/built
	cd ioredis && npx biome check --indent-style=space --line-width=120 example.ts
	cd redis-py && target/bin/ruff check --no-cache example.py && target/bin/ruff format --no-cache --check example.py
	cd redis-py && target/bin/mypy --cache-dir target/mypy example.py
	test -z "$$(gofmt -l go-redis)"
	CGO_ENABLED=0 go -C go-redis vet .

java/target/built: java/pom.xml $(shell find java/src -type f)
	cd java && rm -rf target && $(MAVEN) compile dependency:copy-dependencies
	touch $@

ioredis/target/example.js: $(addprefix ioredis/,example.ts package-lock.json tsconfig.json)
	cd ioredis && npm ci --silent --no-audit --no-fund && npx tsc --noEmitOnError

$(VENV)/built: redis-py/requirements.txt
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --no-compile --disable-pip-version-check -r $<
	touch $@

go-redis/target/example: go-redis/main.go go-redis/go.mod
	CGO_ENABLED=0 go -C go-redis build -o target/example .
