//! `--metrics`: the status in Prometheus's format, beside the status page. A request touches no member.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::failure::{Failure, Result};
use super::http::{Page, Pages, Server};
use super::page;
use crate::pool::State;
use crate::repair::Task;
use crate::volume::{Condition, Duty, MemberStatus, Status, Totals, Volume};

type Labels = Vec<(&'static str, String)>;

pub fn serve(address: SocketAddr, volume: Arc<Volume>) -> Result<Server> {
    let shown = volume.clone();
    let status = Page {
        path: "/",
        content_type: "text/html; charset=utf-8",
        render: Box::new(move || {
            page::render(&shown.status(), shown.mount_point.get().map(|it| &**it))
        }),
    };
    let metrics = Page {
        path: "/metrics",
        content_type: "application/openmetrics-text; version=1.0.0; charset=utf-8",
        render: Box::new(move || render(&volume.status(), &volume.totals())),
    };
    let start = || {
        let listener = TcpListener::bind(address)?;
        log::info!("metrics are at http://{}{}", listener.local_addr()?, metrics.path);
        Pages(vec![status, metrics]).serve(listener)
    };
    start().map_err(Failure::at(format!("cannot serve metrics at {address}")))
}

fn render(status: &Status, totals: &Totals) -> String {
    let mut metrics = Metrics(Registry::with_prefix("mendfs"));
    metrics.of_volume(status);
    metrics.of_members(&status.members);
    metrics.of_jobs(status, totals);
    let mut text = String::new();
    encode(&mut text, &metrics.0).expect("a string takes every write");
    text
}

struct Metrics(Registry);

impl Metrics {
    fn of_volume(&mut self, status: &Status) {
        use Condition::{Degraded, Healthy, Repairing, Unavailable};
        let states = [Healthy, Degraded, Repairing, Unavailable]
            .map(|state| (vec![("state", state.name().into())], u64::from(state == status.state)));
        self.gauges("state", "1 for the state that the volume is in", states);
        let waiting = status.waiting.map_or(0, |waiting| waiting.segments);
        for (name, help, value) in [
            ("can_lose", "How many more members may go", status.can_lose as u64),
            ("data_shards", "Data shards in a new segment", status.data as u64),
            ("parity_shards", "Parity shards in a new segment", status.parity as u64),
            ("read_only", "1 if the mount does not write", status.read_only.into()),
            ("paused", "1 after `mendfs pause`", status.paused.into()),
            ("used_bytes", "Data and metadata, before coding", status.used_bytes),
            ("free_bytes", "What can still be written", status.free_bytes),
            ("segments", "All segments", status.segments),
            ("lacking_segments", "Segments without all their shards", status.lacking_segments),
            ("waiting_segments", "Segments that wait for the repair threshold", waiting),
            ("snapshots", "All snapshots", status.snapshots as u64),
            ("scrubbed_timestamp_seconds", "When the last scrub ended", status.scrubbed_at),
        ] {
            self.0.register(name, help, ConstGauge::new(value));
        }
        let ratio = ConstGauge::new(status.compression_ratio);
        self.0.register("compression_ratio", "The bytes of files, over what they take", ratio);
    }

    fn of_members(&mut self, members: &[MemberStatus]) {
        use State::{Failing, Foreign, Lost, Offline, Online};
        let address = |member: &MemberStatus| vec![("address", member.address.clone())];
        let states = members.iter().flat_map(|member| {
            [Online, Failing, Lost, Offline, Foreign].map(|state| {
                let labels = [address(member), vec![("state", state.name().into())]].concat();
                (labels, u64::from(state == member.state))
            })
        });
        self.gauges("member_state", "1 for the state that a member is in", states);
        let stored = members.iter().map(|member| (address(member), member.stored_bytes));
        self.gauges("member_stored_bytes", "The shards that belong on a member", stored);
        let rotting = members.iter().map(|member| (address(member), member.rotting.into()));
        self.gauges("member_rotting", "1 if a member's shards keep going bad", rotting);
        let free = members.iter().filter_map(|member| Some((address(member), member.free_bytes?)));
        self.gauges("member_free_bytes", "Free space on a member's disk", free);
        let sizes = members.iter().filter_map(|member| Some((address(member), member.size_bytes?)));
        self.gauges("member_size_bytes", "All space on a member's disk", sizes);
        let disks = members.iter().flat_map(|member| {
            member.disks.iter().map(move |disk| {
                // To Prometheus, an empty label is an absent one.
                let names = vec![
                    ("device", disk.device.clone()),
                    ("model", disk.model.clone().unwrap_or_default()),
                    ("serial", disk.serial.clone().unwrap_or_default()),
                ];
                ([address(member), names].concat(), 1)
            })
        });
        self.gauges("member_disk", "1 for each disk that a member was last seen on", disks);

        let latencies = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for member in members {
            for (call, seconds) in member.latency_seconds.each() {
                let labels = [address(member), vec![("call", call.into())]].concat();
                latencies.get_or_create(&labels).set(seconds);
            }
        }
        self.0.register("member_latency_seconds", "How long a call has taken lately", latencies);

        let errors = Family::<Labels, Counter>::default();
        for member in members {
            errors.get_or_create(&address(member)).inc_by(member.errors);
        }
        self.0.register("member_errors", "Damaged shards and failed calls", errors);
    }

    fn of_jobs(&mut self, status: &Status, totals: &Totals) {
        let label = |task: Task| vec![("task", task.name().into())];
        let stalled = Duty::ALL.map(|duty| {
            let is_stalled = status.stalled.iter().any(|stall| stall.job == duty);
            (vec![("task", duty.name().into())], is_stalled.into())
        });
        self.gauges("stalled", "1 for a job that should run and does not", stalled);
        let job = status.activity;
        let done = job.map(|job| (label(job.task), job.done_bytes));
        self.gauges("job_done_bytes", "How far the job under way has come", done);
        let size = job.map(|job| (label(job.task), job.total_bytes));
        self.gauges("job_size_bytes", "All that the job under way has to do", size);
        let left = job.and_then(|job| Some((label(job.task), job.seconds_left?)));
        self.gauges("job_left_seconds", "How long the job under way will still take", left);
        for (name, help, value) in [
            ("user_written_bytes", "What has been written to files", status.user_written_bytes),
            ("member_written_bytes", "What that has cost the members", status.member_written_bytes),
            ("repair_rebuilt_bytes", "Shards that repairs have rebuilt", totals.rebuilt_bytes),
            ("repair_helper_bytes", "Traffic from helpers to newcomers", totals.helper_bytes),
            ("repair_exchange_bytes", "Traffic between newcomers", totals.exchange_bytes),
            ("scrub_damaged_shards", "Bad shards that scrubs have found", totals.damaged_shards),
        ] {
            self.0.register(name, help, ConstCounter::new(value));
        }
    }

    fn gauges(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Gauge>::default();
        for (labels, value) in samples {
            family.get_or_create(&labels).set(value.try_into().unwrap_or(i64::MAX));
        }
        self.0.register(name, help, family);
    }
}
