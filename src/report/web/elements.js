// What all parts of the page do with its elements.

export const byId = (id) => document.getElementById(id);
export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
export const orDash = (value, show) => (Number.isFinite(value) ? show(value) : "–");

// Gives `parent` `count` copies of a template, and returns its children.
export function fill(parent, template, count) {
  const { content } = byId(template);
  if (parent.children.length !== count * content.children.length) {
    parent.replaceChildren(...Array.from({ length: count }, () => content.cloneNode(true)));
  }
  return parent.children;
}

export function showVerdict(element, text, isGood) {
  element.textContent = text;
  element.classList.toggle("good", isGood === true);
  element.classList.toggle("poor", isGood === false);
}
