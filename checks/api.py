"""Compares the public API of rkopt and rkopt-files with its list, which can only grow.

Usage: api.py check|add LIST FOLDER [CRATE], where FOLDER is rustdoc's output. CRATE names another
crate in their place.
"""

import html
import re
import sys
from collections.abc import Iterator
from pathlib import Path


def plain(markup: str) -> str:
    markup = re.sub(r"<summary.*?</summary>", "", markup, flags=re.DOTALL)
    text = html.unescape(re.sub(r"<[^>]*>", "", markup.replace("<div", " <div")))
    return " ".join(text.split()).replace("( ", "(").replace(", )", ")").rstrip(" ,ⓘ")


def parts(page: str) -> Iterator[str]:
    """The declaration, the inherent methods and the implemented traits of one item."""
    for declaration in re.findall(r'<pre class="rust item-decl">(.*?)</pre>', page, re.DOTALL):
        # What may gain members has a line for each, so that a new one only adds a line.
        text = plain(declaration)
        head, _, body = text.partition("{")
        if "pub enum" in declaration:
            yield head.rstrip()
            yield from re.findall(r"\b[A-Z]\w*(?: \{.*?\}|\(.*?\))?(?=,)", body)
        elif "pub trait" in declaration:
            yield head.rstrip(" ,")
            yield from re.findall(r"\b(?:fn|const|type) .*?(?:;|\{ \.\.\. \})", body)
        elif head.startswith("#[non_exhaustive]pub struct"):
            yield head.rstrip()
            yield from re.findall(r"pub \w+: .*?(?=, pub |, \}|, /\*)", body)
        else:
            yield text
    for section in re.split(r'(?=<h2 id=")', page):
        headers = re.findall(r'<h([34]) class="code-header">(.*?)</h\1>', section, re.DOTALL)
        if section.startswith('<h2 id="implementations"'):
            yield from (plain(text) for _, text in headers)
        elif section.startswith(('<h2 id="trait-implementations"', '<h2 id="implementors"')):
            yield from (plain(text) for level, text in headers if level == "3")
        elif section.startswith('<h2 id="synthetic-implementations"'):
            claims = (plain(text) for _, text in headers)
            yield from (claim for claim in claims if re.search(r" (Send|Sync) for", claim))


def lines(folder: Path) -> Iterator[str]:
    for path in folder.rglob("*.html"):
        page, module = path.read_text(encoding="utf-8"), path.parent.relative_to(folder).parts
        name = "::".join([*module, path.stem.split(".")[-1]])
        if path.name == "index.html":
            for export in re.findall(r"<code>(pub use .*?)</code>", page):
                yield f"{'::'.join(module) or 'crate'}: {plain(export)}"
        elif "prelude" in module or path.name == "struct.Complex.html":
            # These are defined elsewhere, so only their presence is ours to keep.
            yield f"{name}: re-export"
        else:
            yield from (f"{name}: {part}" for part in parts(page) if "Structural" not in part)


def main() -> str | None:
    action, listing, docs = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    prefixes = {sys.argv[4]: ""} if sys.argv[4:] else {"rkopt": "", "rkopt_files": "files::"}
    found = {prefix + line for crate, prefix in prefixes.items() for line in lines(docs / crate)}
    listed = set(listing.read_text(encoding="utf-8").splitlines())
    if lost := listed - found:
        return "\n".join([f"These lines of {listing} are promised, but gone:", *sorted(lost)])
    if action == "add":
        listing.write_bytes("".join(f"{line}\n" for line in sorted(found)).encode())
    elif new := found - listed:
        return "\n".join(["These are new. Run `make api` or `make api-mpi`:", *sorted(new)])
    return None


if __name__ == "__main__":
    sys.exit(main())
