// Mark the sides on which a table, a formula or code is cut off. Phones hide their scroll bars,
// so 1.605e-27 at the edge would read as 1.605. outputs.css draws the marks.
addEventListener("DOMContentLoaded", () => {
  const boxes = "article :is(.table-wrapper, .math-wrapper, .output.text_html, .highlight > pre)";
  for (const box of document.querySelectorAll(boxes)) {
    const frame = document.createElement("div");
    frame.className = "scrolls";
    box.replaceWith(frame);
    frame.append(box);
    const mark = () => {
      frame.classList.toggle("more-left", box.scrollLeft > 1);
      frame.classList.toggle("more-right", box.scrollWidth - box.clientWidth - box.scrollLeft > 1);
    };
    box.addEventListener("scroll", mark);
    new ResizeObserver(mark).observe(box); // also when a fold opens
    new MutationObserver(mark).observe(box, { childList: true, subtree: true }); // as MathJax sets it
  }
});
