"use strict";
(() => {
  const show = (id, shown) => {
    const element = document.getElementById(id);
    if (element) element.hidden = !shown;
  };

  const copy = document.getElementById("copy");
  copy.hidden = false;
  copy.addEventListener("click", async () => {
    const text = document.querySelector(".link");
    getSelection().selectAllChildren(text);
    try {
      await navigator.clipboard.writeText(text.textContent);
      copy.textContent = "Copied";
    } catch {
      copy.textContent = document.execCommand("copy") ? "Copied" : "Selected: now copy it";
    }
  });

  const form = document.querySelector("form");
  if (!form || !window.PublicKeyCredential || !navigator.credentials) return;
  form.hidden = false;
  show("elsewhere", false);
  show("unable", false);
  show("no-prompt", true);

  // By hand, since older browsers and some password managers lack toJSON and its kin.
  const decode = (text) => Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (c) => c.charCodeAt(0));
  const encode = (bytes) => btoa(String.fromCharCode(...new Uint8Array(bytes))).replace(/\+/g, "-").replace(/\//g, "_").replace(/=/g, "");

  const { host } = form.dataset;
  const common = { challenge: decode(form.dataset.challenge), timeout: 180000 };
  const get = () => navigator.credentials.get({ publicKey: { ...common, rpId: host, userVerification: "required" } });
  const create = (address) => navigator.credentials.create({
    publicKey: {
      ...common,
      rp: { id: host, name: host },
      // A new ID each time, or the device would overwrite a passkey that is on the roster.
      user: { id: crypto.getRandomValues(new Uint8Array(32)), name: address, displayName: address },
      pubKeyCredParams: [-7, -8, -257].map((alg) => ({ type: "public-key", alg })), // ES256, EdDSA, RS256
      authenticatorSelection: { residentKey: "required", requireResidentKey: true, userVerification: "required" },
      attestation: "none",
    },
  });

  const button = form.querySelector("button");
  addEventListener("pageshow", () => { button.disabled = false; });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    button.disabled = true;
    show("problem", false);
    show("failed", false);
    try {
      // Nothing is awaited before this call, which Safari wants straight from the click.
      const { address, answer } = form.elements;
      const credential = await (address ? create(address.value) : get());
      const response = {};
      for (const name of ["clientDataJSON", ...(address ? ["attestationObject"] : ["authenticatorData", "signature"])]) {
        response[name] = encode(credential.response[name]);
      }
      const id = encode(credential.rawId);
      answer.value = JSON.stringify({ id, rawId: id, type: "public-key", response });
      form.submit();
    } catch {
      // Browsers give one error for a cancel, a timeout and an unfit key, on purpose.
      button.disabled = false;
      button.focus();
      show("failed", true);
      show("elsewhere", true);
    }
  });
})();
