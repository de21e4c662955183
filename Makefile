# Each target installs what it needs into .venv first. Pass options as in `make up ARGS="policy --port 9000"`.
PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
IN_TWO := --numprocesses 2 --dist loadgroup

.PHONY: help up down compose-up compose-down status test test-slow test-release test-long lint bench check bench-peers faults generate docs constraints

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-13s %s\n", $$1, $$2 }' Makefile

up: .venv/installed ## Start Keycloak and the configurations client, resource-server and none
	@$(BIN)/teapot up --detach $(ARGS)

down: .venv/installed ## Stop everything; the data stays
	@$(BIN)/teapot down

compose-up: ## The same in containers; it needs only Docker. TEAPOT_PORT=9000 moves the ports
	@sh compose/run up $(ARGS)

compose-down: ## Stop the containers; the data stays
	@sh compose/run down $(ARGS)

status: .venv/installed ## Show what runs, and where
	@$(BIN)/teapot status

test: .venv/dev ## Run the tests, on ports and data of their own
	@$(if $(ARGS),,$(BIN)/python -m tests.support.servers)
	$(BIN)/pytest -m "not slow" $(IN_TWO) $(ARGS)

test-slow: .venv/dev ## Run the longer tests: installs, the promises, other people's applications, and one start under Compose
	$(BIN)/pytest -m "slow and not release" $(IN_TWO) $(ARGS)

# pytest ends with 5 if it chose no test. With ARGS that may happen in one of the two runs, but not in both.
test-release: .venv/dev ## Run the longest tests: other Pythons, whole restarts, the chart, the faults and the peers
	$(BIN)/pytest -m "release and not alone" $(IN_TWO) $(ARGS); first=$$?; \
	$(BIN)/pytest -m "release and alone" $(ARGS); case $$first$$? in 00$(if $(ARGS),|05|50)) ;; *) exit 1 ;; esac

test-long: test-slow test-release ## Run both

lint: .venv/dev .venv/docs ## Check style, types and imports
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	cd frontend && npm ci --silent && npm run --silent lint

bench: .venv/installed ## Measure the configurations side by side, and write a report
	$(BIN)/teapot bench $(ARGS)

check: .venv/installed ## Run the security tests against the running configurations
	$(BIN)/teapot check $(ARGS)

bench-peers: .venv/installed ## Measure the gateway beside Envoy, HAProxy, oauth2-proxy, mod_auth_openidc and Spring
	$(BIN)/teapot peers $(ARGS)

faults: .venv/installed ## Kill and freeze each part under load, and count the damage
	$(BIN)/teapot faults $(ARGS)

generate: .venv/dev ## Write the generated files anew: docker-compose.yml, the chart's data, the schema and parts of the manual
	@$(BIN)/python -m teapot_cli._containers
	@$(BIN)/teapot-gateway --schema > examples/gateway.schema.json
	@$(BIN)/python -m docs._tools

docs: .venv/docs ## Build the manual as a site, in site/
	$(BIN)/mkdocs build --strict

constraints: .venv/dev ## Pin the dependencies anew, keeping the pins that still fit
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate --no-config \
		--group dev --group docs pyproject.toml --output-file constraints.txt

.venv/installed: pyproject.toml constraints.txt $(shell find frontend -name node_modules -prune -o -type f -print)
	@$(PYTHON) -c 'import sys; sys.exit("Teapot needs Python 3.11 or newer: try make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	@echo "Installing Teapot into .venv"
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet "pip>=25.3"
	@$(BIN)/pip install --quiet --constraint constraints.txt --build-constraint constraints.txt --editable .
	@touch $@

.venv/dev: .venv/installed
	@echo "Installing the development tools"
	@$(BIN)/pip install --quiet --constraint constraints.txt --group dev
	@touch $@

.venv/docs: .venv/installed docs/_tools/package-lock.json
	@echo "Installing the tools for the manual"
	@$(BIN)/pip install --quiet --constraint constraints.txt --group docs
	@cd docs/_tools && npm ci --silent
	@touch $@
