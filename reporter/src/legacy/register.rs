//! Asks a collector for numbers. It answers 0, or leaves a name out, until it has stored one.

use prost::Message;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tchannel_core::trace::Kind;

use super::segment::{Pair, message};
use crate::client::Client;
use crate::sink::{Reporter, hostname};
use crate::{Fault, Protocol};

// Many requests and answers are one field around a message, or around several.
message!(Texts { all "" (string, repeated): Vec<String>, });
message!(NestedTexts { all "" (message, repeated): Vec<Texts>, });
message!(Numbered { name "" (string): String, id "id" (int32): i32, });
message!(AllNumbered { all "" (message, repeated): Vec<Numbered>, });
message!(Ping { instance "ii" (int32): i32, time "ht" (int64): i64, uuid "uuid" (string): String, });

message!(InstanceV1 {
    service "ai" (int32): i32,
    uuid "au" (string): String,
    time "rt" (int64): i64,
    system "oi" (message, required): System,
});
message!(System {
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
// A request has no id, and an answer has it in the place of the request's tags.
message!(EndpointV2 {
    service "service" (int32): i32,
    name "name" (string): String,
    id "id" (int32): i32,
    is_served "from" (bool, tag = "5"): bool,
});
message!(EndpointsV2 { all "" (message, repeated): Vec<EndpointV2>, });

enum Form {
    Json,
    V1,
    V2,
}

pub(super) struct Registrar<'a> {
    client: &'a mut Client,
    form: Form,
    reporter: Reporter<'a>,
}

impl AllNumbered {
    fn first(&self) -> i32 {
        self.all.first().map_or(0, |numbered| numbered.id)
    }
}

fn id_in(answer: &Value) -> i32 {
    answer["i"].as_i64().and_then(|id| id.try_into().ok()).unwrap_or(0)
}

impl<'a> Registrar<'a> {
    pub fn new(client: &'a mut Client, version: Protocol, reporter: Reporter<'a>) -> Self {
        let form = match (client.is_grpc(), version) {
            (false, _) => Form::Json,
            (true, Protocol::V1) => Form::V1,
            (true, _) => Form::V2,
        };
        Self { client, form, reporter }
    }

    pub async fn service(&mut self) -> Result<i32, Fault> {
        let (client, name) = (&mut self.client, Texts { all: vec![self.reporter.service.into()] });
        Ok(match self.form {
            Form::Json => {
                id_in(&client.json::<Value>("/application/register", &name.all).await?[0])
            }
            Form::V1 => client
                .grpc::<AllNumbered>("/ApplicationRegisterService/applicationCodeRegister", [name])
                .await?
                .first(),
            Form::V2 => client
                .grpc::<AllNumbered>(
                    "/Register/doServiceRegister",
                    [NestedTexts { all: vec![name] }],
                )
                .await?
                .first(),
        })
    }

    pub async fn instance(&mut self, service: i32) -> Result<i32, Fault> {
        let (client, uuid, time) =
            (&mut self.client, self.reporter.instance.to_owned(), self.reporter.millis);
        let (name, process, address) =
            (std::env::consts::OS, std::process::id() as i32, client.local.to_string());
        let system = System {
            name: name.into(),
            host: hostname(),
            process,
            addresses: vec![address.clone()],
        };
        let instance = InstanceV1 { service, uuid: uuid.clone(), time, system };
        Ok(match self.form {
            Form::Json => {
                // SkyWalking 6 spells two of them otherwise.
                let mut request = json!(instance);
                (request["oi"]["hostName"], request["oi"]["processId"]) =
                    (hostname().into(), process.into());
                client.json::<InstanceIdV1>("/instance/register", &request).await?.instance
            }
            Form::V1 => {
                client
                    .grpc::<InstanceIdV1>("/InstanceDiscoveryService/registerInstance", [instance])
                    .await?
                    .instance
            }
            Form::V2 => {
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
                    .grpc::<AllNumbered>("/Register/doServiceInstanceRegister", [request])
                    .await?
                    .first()
            }
        })
    }

    /// Sends a heartbeat. Only v2 can answer that it has forgotten the instance.
    pub async fn is_known(&mut self, instance: i32) -> Result<bool, Fault> {
        let (client, time) = (&mut self.client, self.reporter.millis);
        let ping = Ping { instance, time, uuid: String::new() };
        match self.form {
            Form::Json => client
                .json::<IgnoredAny>("/instance/heartbeat", &json!({"ii": instance, "ht": time}))
                .await
                .map(|_| true),
            Form::V1 => {
                client.grpc("/InstanceDiscoveryService/heartbeat", [ping]).await.map(|()| true)
            }
            Form::V2 => {
                let ping = Ping { uuid: self.reporter.instance.into(), ..ping };
                let commands: NestedTexts =
                    client.grpc("/ServiceInstancePing/doPing", [ping]).await?;
                Ok(commands.all.iter().all(|command| command.all != ["ServiceMetadataReset"]))
            }
        }
    }

    pub async fn endpoints(
        &mut self,
        service: i32,
        kind: Kind,
        names: Vec<String>,
    ) -> Result<Vec<(String, i32)>, Fault> {
        let (client, names) = (&mut self.client, names.into_iter());
        if let Form::V2 = self.form {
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
        let found: Vec<EndpointIdV1> = match self.form {
            Form::Json => client.json("/servicename/discovery", &all).await?,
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

    pub async fn addresses(&mut self, all: Vec<String>) -> Result<Vec<(String, i32)>, Fault> {
        let path = match self.form {
            Form::Json => {
                let found: Vec<Value> = self.client.json("/networkAddress/register", &all).await?;
                return Ok(found
                    .iter()
                    .filter_map(|found| Some((found["n"].as_str()?.into(), id_in(found))))
                    .collect());
            }
            Form::V1 => "/NetworkAddressRegisterService/batchRegister",
            Form::V2 => "/Register/doNetworkAddressRegister",
        };
        let found: AllNumbered = self.client.grpc(path, [Texts { all }]).await?;
        Ok(found.all.into_iter().map(|found| (found.name, found.id)).collect())
    }
}
