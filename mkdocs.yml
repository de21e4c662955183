# `make docs` builds the site. Paths are those of the repository: see docs/_tools/hooks.py.
site_name: Teapot
use_directory_urls: false
hooks: [docs/_tools/hooks.py]

theme:
  name: material
  font: false # the theme's fonts come from another host
  features: [content.code.copy, navigation.footer, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: teal }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal }

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/.]+|__' # so that `idle_seconds` finds `login.idle_seconds`

markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's anchors
  - sane_lists
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - { name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format "" }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: README.md
  - Try the demo:
      - docs/running.md
      - docs/compose.md
      - docs/kitchen.md
      - docs/books.md
      - docs/identity.md
  - Choose a design:
      - docs/choosing.md
      - docs/architecture.md
      - docs/standards.md
      - docs/security.md
      - docs/benchmarks.md
      - docs/defences.md
      - docs/faults.md
      - docs/peers.md
  - Try your own services:
      - docs/own-services.md
      - docs/projects.md
  - Protect an application:
      - docs/protect-an-application.md
      - docs/gateway.md
      - docs/route-rules.md
      - docs/sessions.md
      - docs/providers.md
      - docs/recipes.md
      - docs/oauth2-proxy.md
  - Protect a Python service:
      - docs/guard.md
      - docs/orders-tutorial.md
      - docs/guard-reference.md
  - Write policies:
      - docs/policy-tutorial.md
      - docs/policy-reference.md
      - docs/policy-services.md
      - docs/policy-configurations.md
      - docs/policy-server.md
      - docs/xacml.md
      - docs/policy-speed.md
  - Operate:
      - docs/compatibility.md
      - docs/kubernetes.md
      - docs/sizing.md
      - docs/observability.md
      - docs/troubleshooting.md
  - Look things up:
      - docs/gateway-settings.md
      - docs/service-settings.md
      - docs/api.md
      - docs/limits.md
      - CHANGELOG.md
      - CONTRIBUTING.md
