//! The registration calls of v1 and v2, which exchange names for numeric ids.
//!
//! A collector registers asynchronously. Until it has stored a name, it answers with the id 0 or
//! omits the name, and the caller must ask again.

use prost::Message;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tchannel_core::trace::Kind;

use super::segment::{Pair, message};
use crate::client::Client;
use crate::sink::{Agent, hostname};
use crate::{BoxError, Protocol};

// Many of the protocol's messages have the same shape on the wire, and share these generic types.
message!(Strings { all "" (string, repeated): Vec<String>, });
message!(NestedStrings { all "" (message, repeated): Vec<Strings>, });
message!(NameId { name "" (string): String, id "id" (int32): i32, });
message!(NameIds { all "" (message, repeated): Vec<NameId>, });
message!(Ping { instance "ii" (int32): i32, time "ht" (int64): i64, uuid "uuid" (string): String, });

message!(InstanceV1 {
    service "ai" (int32): i32,
    uuid "au" (string): String,
    time "rt" (int64): i64,
    system "oi" (message, required): OsInfo,
});
message!(OsInfo {
    name "osName" (string): String,
    host "hostname" (string): String,
    process "processNo" (int32): i32,
    addresses "ipv4s" (string, repeated): Vec<String>,
});
message!(InstanceIdV1 { service "ai" (int32): i32, instance "ii" (int32): i32, });
message!(EndpointV1 { name "sn" (string): String, service "ai" (int32): i32, kind "st" (int32): i32, });
message!(EndpointsV1 { all "" (message, repeated): Vec<EndpointV1>, });
message!(EndpointIdV1 { id "si" (int32): i32, endpoint "el" (message, required): EndpointV1, });
message!(EndpointIdsV1 { all "" (message, repeated): Vec<EndpointIdV1>, });

message!(InstanceV2 {
    service "service" (int32): i32,
    uuid "uuid" (string): String,
    time "time" (int64): i64,
    properties "properties" (message, repeated, tag = "5"): Vec<Pair>,
});
message!(InstancesV2 { all "" (message, repeated): Vec<InstanceV2>, });
// This serves as both request and response. Field 3 is the response's id, and the request's unused
// tags.
message!(EndpointV2 {
    service "service" (int32): i32,
    name "name" (string): String,
    id "id" (int32): i32,
    is_served "from" (bool, tag = "5"): bool,
});
message!(EndpointsV2 { all "" (message, repeated): Vec<EndpointV2>, });

/// v1 over HTTP, v1 over gRPC, or v2 over gRPC.
enum Dialect {
    Json,
    V1,
    V2,
}

pub(super) struct Registrar<'a> {
    client: &'a mut Client,
    dialect: Dialect,
    agent: Agent<'a>,
}

impl NameIds {
    fn first_id(&self) -> i32 {
        self.all.first().map_or(0, |entry| entry.id)
    }
}

fn id_from_json(answer: &Value) -> i32 {
    answer["i"].as_i64().and_then(|id| id.try_into().ok()).unwrap_or(0)
}

impl<'a> Registrar<'a> {
    pub fn new(client: &'a mut Client, version: Protocol, agent: Agent<'a>) -> Self {
        let dialect = match (client.is_grpc(), version) {
            (false, _) => Dialect::Json,
            (true, Protocol::V1) => Dialect::V1,
            (true, _) => Dialect::V2,
        };
        Self { client, dialect, agent }
    }

    pub async fn register_service(&mut self) -> Result<i32, BoxError> {
        let (client, name) = (&mut self.client, Strings { all: vec![self.agent.service.into()] });
        Ok(match self.dialect {
            Dialect::Json => {
                id_from_json(&client.json::<Value>("/application/register", &name.all).await?[0])
            }
            Dialect::V1 => client
                .grpc::<NameIds>("/ApplicationRegisterService/applicationCodeRegister", [name])
                .await?
                .first_id(),
            Dialect::V2 => client
                .grpc::<NameIds>("/Register/doServiceRegister", [NestedStrings { all: vec![name] }])
                .await?
                .first_id(),
        })
    }

    pub async fn register_instance(&mut self, service: i32) -> Result<i32, BoxError> {
        let (client, uuid, time) =
            (&mut self.client, self.agent.instance.to_owned(), self.agent.now_millis);
        let (name, process, address) =
            (std::env::consts::OS, std::process::id() as i32, client.local_ip.to_string());
        let system = OsInfo {
            name: name.into(),
            host: hostname(),
            process,
            addresses: vec![address.clone()],
        };
        let instance = InstanceV1 { service, uuid: uuid.clone(), time, system };
        Ok(match self.dialect {
            Dialect::Json => {
                // SkyWalking 6 uses other keys than 5 for these two fields, so both spellings are
                // sent.
                let mut request = json!(instance);
                (request["oi"]["hostName"], request["oi"]["processId"]) =
                    (hostname().into(), process.into());
                client.json::<InstanceIdV1>("/instance/register", &request).await?.instance
            }
            Dialect::V1 => {
                client
                    .grpc::<InstanceIdV1>("/InstanceDiscoveryService/registerInstance", [instance])
                    .await?
                    .instance
            }
            Dialect::V2 => {
                let properties = [
                    ("os_name", name.into()),
                    ("host_name", hostname()),
                    ("process_no", process.to_string()),
                    ("ipv4", address),
                ];
                let properties =
                    properties.map(|(key, value)| Pair { key: key.into(), value }).into();
                let request =
                    InstancesV2 { all: vec![InstanceV2 { service, uuid, time, properties }] };
                client
                    .grpc::<NameIds>("/Register/doServiceInstanceRegister", [request])
                    .await?
                    .first_id()
            }
        })
    }

    /// Returns false if the collector has forgotten the instance, which only v2 can report.
    pub async fn heartbeat(&mut self, instance: i32) -> Result<bool, BoxError> {
        let (client, time) = (&mut self.client, self.agent.now_millis);
        let ping = Ping { instance, time, uuid: String::new() };
        match self.dialect {
            Dialect::Json => client
                .json::<IgnoredAny>("/instance/heartbeat", &json!({"ii": instance, "ht": time}))
                .await
                .map(|_| true),
            Dialect::V1 => {
                client.grpc("/InstanceDiscoveryService/heartbeat", [ping]).await.map(|()| true)
            }
            Dialect::V2 => {
                let ping = Ping { uuid: self.agent.instance.into(), ..ping };
                let commands: NestedStrings =
                    client.grpc("/ServiceInstancePing/doPing", [ping]).await?;
                Ok(commands.all.iter().all(|command| command.all != ["ServiceMetadataReset"]))
            }
        }
    }

    pub async fn register_endpoints(
        &mut self,
        service: i32,
        kind: Kind,
        names: Vec<String>,
    ) -> Result<Vec<(String, i32)>, BoxError> {
        let (client, names) = (&mut self.client, names.into_iter());
        if let Dialect::V2 = self.dialect {
            let all = names
                .map(|name| EndpointV2 { service, name, id: 0, is_served: kind == Kind::Entry })
                .collect();
            let found: EndpointsV2 =
                client.grpc("/Register/doEndpointRegister", [EndpointsV2 { all }]).await?;
            return Ok(found
                .all
                .into_iter()
                .map(|endpoint| (endpoint.name, endpoint.id))
                .collect());
        }
        let all = Vec::from_iter(names.map(|name| EndpointV1 { name, service, kind: kind as i32 }));
        let found: Vec<EndpointIdV1> = match self.dialect {
            Dialect::Json => client.json("/servicename/discovery", &all).await?,
            _ => {
                client
                    .grpc::<EndpointIdsV1>(
                        "/ServiceNameDiscoveryService/discovery",
                        [EndpointsV1 { all }],
                    )
                    .await?
                    .all
            }
        };
        Ok(found.into_iter().map(|found| (found.endpoint.name, found.id)).collect())
    }

    pub async fn register_addresses(
        &mut self,
        all: Vec<String>,
    ) -> Result<Vec<(String, i32)>, BoxError> {
        let path = match self.dialect {
            Dialect::Json => {
                let found: Vec<Value> = self.client.json("/networkAddress/register", &all).await?;
                return Ok(found
                    .iter()
                    .filter_map(|found| Some((found["n"].as_str()?.into(), id_from_json(found))))
                    .collect());
            }
            Dialect::V1 => "/NetworkAddressRegisterService/batchRegister",
            Dialect::V2 => "/Register/doNetworkAddressRegister",
        };
        let found: NameIds = self.client.grpc(path, [Strings { all }]).await?;
        Ok(found.all.into_iter().map(|found| (found.name, found.id)).collect())
    }
}
