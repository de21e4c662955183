from docs._tools.generate import PAGES, renewed

for page in PAGES:
    text = page.read_text(encoding="utf-8")
    if (new := renewed(text)) != text:
        page.write_text(new, encoding="utf-8")
