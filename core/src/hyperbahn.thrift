// How a router is asked where a service runs.

struct Query { 1: required string serviceName }
union Ip { 1: i32 ipv4 }
struct Instance { 1: required Ip ip, 2: required i32 port }
struct Found { 1: required list<Instance> peers }
exception Refusal { 1: required string message, 2: required string serviceName }

service Hyperbahn {
  Found discover(1: required Query query) throws (1: Refusal noPeers, 2: Refusal invalidName)
}
