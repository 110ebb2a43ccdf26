const spec = await (await fetch("openapi.json")).json();
// Under whatever prefix a proxy has added.
spec.servers = [{ url: new URL(".", location.href).href.replace(/\/$/, "") }];
// The default validator is a service on another host.
SwaggerUIBundle({ spec, dom_id: "#reference", validatorUrl: null, tryItOutEnabled: true, deepLinking: true });
