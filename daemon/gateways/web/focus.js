// Keeps the keyboard focus in the page when the focused control disappears.

const isFocusable = (control) => control?.isConnected && !control.disabled && control.checkVisibility();

/** Focuses `getFallback()` whenever the focused element is hidden, disabled or removed. */
function guardFocus(getFallback) {
  let focused = null;
  addEventListener("focusin", ({ target }) => (focused = target));
  new MutationObserver(() => {
    if (focused && !isFocusable(focused)) getFallback().focus({ preventScroll: true });
  }).observe(document.body, { subtree: true, childList: true, attributeFilter: ["hidden", "disabled"] });
}
