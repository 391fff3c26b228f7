// Draw everything, then mark the page as ready.

for (const button of document.querySelectorAll(".copy")) {
  button.addEventListener("click", () => {
    // The clipboard API is refused in some browsers for a page opened from a file.
    getSelection().selectAllChildren(button.previousElementSibling);
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 1500);
  });
}

drawKeys();
if (byId("overview")) drawOverview();
if (byId("controls")) connectControls();
byId("layer")?.addEventListener("change", redraw);
await redraw();
await Promise.all([...document.querySelectorAll(".panel")].map((target, i) => drawPanel(target, data.panels[i])));
if (byId("history")) await drawHistory();
document.body.dataset.ready = "true";
