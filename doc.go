// Package tp is both ends of the HTTP protocol for macaroon third-party
// discharge.
//
// A macaroon can carry a caveat that makes it valid only if another service, the
// third party, vouches for it with a second macaroon, the discharge. The caveat
// holds the third party's location, and a ticket that only the third party can
// open. The package has three parts.
//
// # Client
//
// A [Client] finds such caveats in an Authorization header and fetches their
// discharges, whether the third party answers at once, later, or after a person
// has visited its page. A [TokenSource] keeps a header fresh, and a [Transport]
// adds it to requests. Web clients carry a [Pending] across a redirect.
//
// # Server
//
// A [TP] is a third party. [TP.Handler] serves its routes, [ClearCaveats] checks
// what a ticket asks, and the Respond, Discharge and Abort methods answer. A
// [FirstParty] guards the API that the tokens are for.
//
// # Store
//
// A [Store] keeps the flows that a TP does not answer at once. [MemoryStore]
// serves one process; packages redisstore and pgstore serve many replicas. A
// pending flow can keep a note: see [TP.SwapNote].
//
// # People
//
// Other packages build on this one. Package caveats says in a ticket who may use a token and who must
// agree. Package approval is the page where they do so, and packages login and passkey sign them in to it.
// Package gate holds one dangerous request until it is approved there, and then runs it once. Package
// gate/proxy does that in front of any HTTP service.
package tp
