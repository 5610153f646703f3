// A reload would clear the selection, so the page waits while the visitor is copying.
let stopped = false;
const copying = () => document.hasFocus() && !getSelection().isCollapsed;
document.addEventListener("selectionchange", () => {
  if (copying()) {
    stopped = true;
    window.stop();
  }
});
setInterval(() => stopped && !copying() && location.reload(), 5000);
