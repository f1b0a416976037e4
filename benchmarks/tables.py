"""Results as Markdown."""


def markdown(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def show(title, headings, rows):
    print(f"\n{title}\n\n{markdown(headings, rows)}", flush=True)
