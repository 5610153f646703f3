// The browser tests have a module of their own, so that their driver is no
// user's dependency. Nothing imports it.
module github.com/macfly-go/tp/browsertest

go 1.26.0

replace github.com/macfly-go/tp => ../

require (
	github.com/go-rod/rod v0.116.2
	github.com/macfly-go/tp v0.0.0-00010101000000-000000000000
	github.com/superfly/macaroon v0.3.0
)

require (
	github.com/google/uuid v1.3.0 // indirect
	github.com/hashicorp/golang-lru/v2 v2.0.7 // indirect
	github.com/sirupsen/logrus v1.10.2 // indirect
	github.com/vmihailenco/msgpack/v5 v5.3.5 // indirect
	github.com/vmihailenco/tagparser/v2 v2.0.0 // indirect
	github.com/ysmood/fetchup v0.2.3 // indirect
	github.com/ysmood/goob v0.4.0 // indirect
	github.com/ysmood/got v0.40.0 // indirect
	github.com/ysmood/gson v0.7.3 // indirect
	github.com/ysmood/leakless v0.9.0 // indirect
	golang.org/x/crypto v0.60.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)
