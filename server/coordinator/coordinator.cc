#include "server/coordinator/coordinator.h"

#include <spdlog/spdlog.h>

#include "common/addressing/admission/authority.h"
#include "common/addressing/admission/request_form.h"
#include "common/addressing/features.h"
#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/client_keys.h"
#include "server/coordinator/membership/node_registry.h"
#include "server/coordinator/placement/parity_levels.h"
#include "server/coordinator/requests.h"
#include "server/coordinator/scrub/scrubber.h"
#include "server/coordinator/snapshots/restore_guard.h"
#include "server/coordinator/status/status_builder.h"
#include "server/coordinator/upgrader.h"

namespace lhrs {
namespace {

// Terms that reached only nodes which are not heard now must not be used again.
constexpr uint64_t kTermsToSkip = 1024;
constexpr Duration kTimeForStragglers = 2s;

void add_file(pb::Volume& volume, uint32_t group_size) {
  if (holds_parity(static_cast<FileId>(volume.files_size()))) group_size = 1;
  pb::FileState& file = *volume.add_files();
  file.set_buckets(group_size);
  file.set_group_size(group_size);
}

// The coordinator before may have gone on while this one gathered its state.
bool learn_rules(const pb::Volume& heard, pb::Volume& volume) {
  if (heard.rules_version() <= volume.rules_version()) return false;
  *volume.mutable_settings() = heard.settings();
  volume.set_level(heard.level());
  *volume.mutable_snapshots() = heard.snapshots();
  volume.set_snapshots_version(heard.snapshots_version());
  volume.set_barrier(heard.barrier());
  volume.clear_restore();
  if (heard.has_restore()) *volume.mutable_restore() = heard.restore();
  volume.set_last_restored(heard.last_restored());
  *volume.mutable_keys() = heard.keys();
  volume.set_rules_version(heard.rules_version());
  return true;
}

// After a coordinator has rebuilt its state, a node may know of later steps and rules, of further
// files and of an upgrade.
bool learn_volume(const pb::Register& node, pb::Volume& volume) {
  bool changed = merge_formats(node.volume(), volume);
  changed |= learn_rules(node.volume(), volume);
  for (const pb::View& view : node.views()) {
    const uint32_t files = std::max(first_files(volume.settings()), view.group().file() + 1);
    const uint32_t size = holds_parity(id_of(view.group()).file) ? volume.settings().group_size()
                                                                 : view.group().size();
    for (; std::cmp_less(volume.files_size(), files); changed = true) add_file(volume, size);
  }
  for (int file = 0; file < std::min(volume.files_size(), node.volume().files_size()); ++file) {
    if (node.volume().files(file).step_id() <= volume.files(file).step_id()) continue;
    *volume.mutable_files(file) = node.volume().files(file);
    changed = true;
  }
  return changed;
}

}  // namespace

// The parts that exist while this coordinator leads.
struct Coordinator::Leadership {
  Leadership(Runtime& runtime, Caller& caller, const Server& server, StateStore& store,
             const pb::MapUpdate& saved)
      : cluster(runtime, store, saved, Term{raw(term_of(saved.volume())) + 1}),
        poller(runtime, caller, cluster),
        context{runtime, caller, cluster, poller},
        registry(runtime, cluster, poller),
        scheme(make_scheme_rules(context)),
        groups(context, *scheme),
        scrubber(context, groups, *scheme),
        estimator(context, groups, *scheme),
        status(context, groups, growths, *scheme, estimator),
        upgrader(context, server),
        snapshots(context, groups),
        restores(context, groups, snapshots,
                 [&] {
                   return std::make_unique<Client>(runtime, std::vector{server.address()},
                                                   caller.keyring());
                 }),
        requests(runtime) {
    for (uint32_t file = 0; file < kFileCount; ++file)
      growths.emplace_back(context, groups, *scheme, static_cast<FileId>(file));
  }

  ClusterState cluster;
  NodePoller poller;
  TermContext context;
  NodeRegistry registry;
  std::unique_ptr<SchemeRules> scheme;
  GroupManager groups;
  std::deque<Growth> growths;
  Scrubber scrubber;
  ReliabilityEstimator estimator;
  StatusBuilder status;
  Upgrader upgrader;
  SnapshotKeeper snapshots;
  RestoreGuard restores;
  Lock requests;  // each is checked against what the last has left
  bool open = false;
  Scope tasks;
};

Coordinator::Coordinator(Runtime& runtime, StateStore& store, CoordinatorOptions options)
    : runtime_(runtime),
      store_(store),
      options_(std::move(options)),
      caller_(runtime, options_.keyring),
      server_(runtime, options_.keyring, [this](Call call) { handle(std::move(call)); }) {}

Coordinator::~Coordinator() = default;

Status Coordinator::listen() {
  TRY(server_.listen(options_.info.address()));
  options_.info.set_address(server_.address());
  return Ok{};
}

Task<Error> Coordinator::lead() {
  CO_LET(pb::MapUpdate saved, co_await first_state());
  const Error ended = co_await lead_from(std::move(saved));
  if (ended.code != Code::kDamaged) co_return ended;
  spdlog::warn("making no new volume: {}", ended.message);
  co_return co_await lead_from(co_await gather_from_nodes());
}

Task<Error> Coordinator::lead_from(pb::MapUpdate saved) {
  if (const Status known = check_peer_format(saved.volume(), Peer::kOther, kFormat); !known)
    co_return invalid(known.error().message);
  if (!std::ranges::all_of(saved.views(), is_well_formed))
    co_return invalid(
        "the saved state is garbled; start with an empty folder, to gather it from the nodes");
  term_ = std::make_unique<Leadership>(runtime_, caller_, server_, store_, saved);
  const Finally end([this] { term_.reset(); });
  Leadership& term = *term_;
  const auto begin = [&]() -> Task<> {
    co_await term.cluster.commit({}, {}, [](pb::NodeList& /*saved again, in this term*/) {});
    spdlog::info("leading in term {}", term.cluster.term());
    term.open = true;
    term.poller.start();
    term.groups.start();
    if (term.cluster.map().volume().files().empty()) co_await make_files();
    for (Growth& growth : term.growths) term.tasks.spawn(growth.run());
    term.tasks.spawn(term.scheme->run(term.groups, term.growths));
    term.tasks.spawn(term.scrubber.keep_schedule());
    term.tasks.spawn(term.estimator.run());
    term.tasks.spawn(term.upgrader.run());
    while (!knows_the_rules(term.context)) co_await term.poller.reported().wait();
    term.tasks.spawn(term.restores.run());
    term.snapshots.start(term.tasks);
  };
  term.tasks.spawn(begin());
  for (;;) {
    if (const auto deposed = term.cluster.deposed()) co_return *deposed;
    co_await term.cluster.changed().wait(runtime_.now() + 250ms);
  }
}

Task<Result<pb::MapUpdate>> Coordinator::first_state() {
  CO_LET(pb::MapUpdate state, co_await store_.lead());
  if (state.has_volume()) co_return state;
  if (!options_.create) co_return co_await gather_from_nodes();
  CO_LET(pb::Settings settings, with_changes(default_settings(), options_.settings));
  if (options_.settings.bucket_size() == 0) settings.set_auto_bucket_size(true);
  state = state_of_a_new_volume(settings, runtime_.random() | 1);
  state.mutable_volume()->set_scrubbed_at(runtime_.wall_time());
  co_return state;
}

// The views follow as the nodes join, and the file state as it is found to lag.
Task<pb::MapUpdate> Coordinator::gather_from_nodes() {
  spdlog::warn("no state here; waiting for a majority of the nodes (a new volume needs --create)");
  auto& nodes = gathered_.emplace();
  const Finally end([this] { gathered_.reset(); });
  for (Time majority_since = kNever;; co_await runtime_.sleep(20ms)) {
    pb::MapUpdate state;
    pb::Volume& newest = *state.mutable_volume();
    uint64_t term = 0;
    for (const auto& [id, node] : nodes) {
      if (node.volume().version() > newest.version()) newest = node.volume();
      if (node.node_list().version() > state.node_list().version())
        *state.mutable_node_list() = node.node_list();
      term = std::max(term, node.term());
    }
    const int known = state.node_list().nodes_size();
    const auto heard =
        std::ranges::count_if(state.node_list().nodes(),
                              [&](const pb::NodeInfo& info) { return nodes.contains(info.id()); });
    if (2 * heard <= known) continue;
    majority_since = std::min(majority_since, runtime_.now());
    if (heard < known && runtime_.now() < majority_since + kTimeForStragglers) continue;
    for (const auto& [id, node] : nodes) learn_volume(node, newest);
    newest.set_version((term + kTermsToSkip) << 32);
    newest.set_recovered_term(term + kTermsToSkip);
    reached("coordinator rebuilt its state");
    co_return state;
  }
}

Task<> Coordinator::make_files() {
  Leadership& term = *term_;
  const pb::Settings settings = term.cluster.map().settings();
  for (;; co_await term.poller.reported().wait()) {
    const auto up = std::ranges::count_if(term.poller.reports().nodes(),
                                          [](const auto& node) { return node.second.up; });
    if (up < options_.first_nodes) continue;
    Placement placement = term.groups.placement();
    std::vector<pb::View> views;
    for (uint32_t number = 0; number < first_files(settings); ++number) {
      const auto file = static_cast<FileId>(number);
      if (auto view = placement.new_group({file, 0, group_size_of(settings, file)},
                                          least_parity(settings, file)))
        views.push_back(std::move(*view));
    }
    if (views.size() < first_files(settings)) continue;
    co_await term.cluster.commit(std::move(views), [](pb::Volume& volume) {
      for (uint32_t file = 0; file < first_files(volume.settings()); ++file)
        add_file(volume, volume.settings().group_size());
    });
    co_return;
  }
}

Status Coordinator::check_leads() const {
  if (term_ && term_->open && !term_->cluster.deposed()) return Ok{};
  return unavailable(gathered_ ? "the coordinator is waiting for a majority of the nodes"
                               : "this coordinator does not lead");
}

Status Coordinator::check_informed() const {
  TRY(check_leads());
  const ClusterMap& map = term_->cluster.map();
  if (map.volume().files().empty())
    return unavailable(fmt::format("the volume waits for its first nodes; {} have joined",
                                   map.node_list().nodes_size()));
  if (!term_->poller.complete())
    return unavailable("the coordinator is waiting to hear from the nodes");
  return Ok{};
}

Result<pb::VolumeStatus> Coordinator::status() const {
  TRY(check_informed());
  pb::VolumeStatus status = term_->status.status();
  *status.mutable_coordinator() = options_.info;
  if (term_->cluster.hangs())
    status.add_blocked(
        "the coordinator cannot save its state, so no group can fail over; check its disk");
  return status;
}

std::vector<GroupPicture> Coordinator::groups() const {
  return check_informed() ? term_->status.groups() : std::vector<GroupPicture>();
}

Status Coordinator::admit_key(const Call& call) const {
  if (!call.key) return Ok{};
  TRY(check_authority(*call.key, call.request));
  TRY(check_leads());
  return check_key(term_->cluster.map().volume(), *call.key);
}

void Coordinator::handle(Call call) {
  if (const Status allowed = admit_key(call); !allowed) {
    call.answer(allowed.error());
    return;
  }
  if (const Status form = call.request.has_join() ? check_form(call.request, call.parts, 0) : Ok{};
      !form) {
    call.answer(form.error());
    return;
  }
  if (const pb::Register& join = call.request.join(); !join.volume().files().empty()) {
    if (gathered_) (*gathered_)[join.node().id()] = join;
    // So that --create is safe to leave in place when the coordinator's state is lost.
    if (term_ && term_->cluster.map().volume().files().empty() &&
        join.volume().id() != term_->cluster.map().volume().id())
      term_->cluster.depose({Code::kDamaged, "a node holds one already"});
  }
  if (const Status leads = check_leads(); !leads) {
    call.answer(leads.error());
  } else if (const Status known = check_peer_format(
                 term_->cluster.map().volume(),
                 call.request.has_join() ? Peer::kNode : Peer::kOther, call.format);
             !known) {
    call.answer(known.error());
  } else if (call.request.node() != 0) {
    call.answer(unavailable("this is a coordinator, not a node"));
  } else {
    auto task = serve(call.request);
    term_->tasks.spawn(answer(std::move(call), std::move(task)));
  }
}

Task<Result<Response>> Coordinator::serve(pb::Request request) {
  Leadership& term = *term_;
  const ClusterMap& map = term.cluster.map();
  Response response;
  pb::Reply& reply = response.reply;
  if (request.has_join()) {
    CO_LET(const NodeId id, co_await term.registry.admit(request.join()));
    reply.mutable_registered()->set_id(raw(id));
    if (pb::Volume trial = map.volume(); learn_volume(request.join(), trial)) {
      co_await term.cluster.commit(
          {}, [&](pb::Volume& volume) { learn_volume(request.join(), volume); });
    }
    *reply.mutable_registered()->mutable_volume() = map.volume();
    if (!request.join().has_volume())
      *reply.mutable_registered()->mutable_node_list() = map.node_list();
  } else if (request.has_map_since() && !map.volume().files().empty()) {
    *reply.mutable_map() = map.changes_since(request.map_since());
  } else if (const Status informed = check_informed(); !informed) {
    co_return informed.error();
  } else if (request.has_status()) {
    CO_LET(*reply.mutable_status(), status());
  } else if (request.has_scrub()) {
    CO_LET(*reply.mutable_scrubbed(), co_await term.scrubber.scrub());
  } else if (request.has_accept_loss()) {
    co_await term.scrubber.note_loss();
    CO_LET(*reply.mutable_accepted_loss(), co_await term.groups.accept_loss());
  } else if (request.has_upgrade()) {
    CO_LET(*reply.mutable_upgraded(), co_await term.upgrader.upgrade());
  } else if (request.has_drain()) {
    CO_TRY(co_await drain(NodeId{request.drain()}));
  } else if (request.has_make_file()) {
    CO_TRY(co_await make_file(request.make_file()));
  } else if (!knows_the_rules(term.context)) {
    co_return unavailable("the coordinator is waiting for a majority of the nodes");
  } else if (request.has_tune()) {
    CO_TRY(co_await tune(request.tune()));
  } else {
    CO_TRY(co_await administer(std::move(request)));
    *reply.mutable_map()->mutable_volume() = map.volume();
  }
  co_return response;
}

Task<Status> Coordinator::administer(pb::Request request) {
  Leadership& term = *term_;
  if (request.has_administer())
    co_return check_feature(term.cluster.map().volume(), Feature::kSnapshots);
  if (request.has_create_snapshot())
    co_return co_await term.snapshots.create(request.create_snapshot());
  if (request.has_delete_snapshot())
    co_return co_await term.snapshots.remove(request.delete_snapshot());
  if (request.has_restore()) co_return co_await term.restores.serve(request.restore());
  const Lock::Guard guard = co_await term.requests.exclusive();
  if (request.has_create_key()) co_return co_await create_key(term.context, request.create_key());
  if (request.has_revoke_key()) co_return co_await revoke_key(term.context, request.revoke_key());
  co_return invalid("a coordinator cannot serve this request");
}

Task<Status> Coordinator::tune(pb::Settings changes) {
  Leadership& term = *term_;
  const Lock::Guard guard = co_await term.requests.exclusive();
  const pb::Volume& before = term.cluster.map().volume();
  CO_LET(const pb::Settings settings, retuned(before.settings(), changes));
  if (time_unless_off(changes.trash_ms())) CO_TRY(check_feature(before, Feature::kTrash));
  if (time_unless_off(changes.snapshot_every_ms()))
    CO_TRY(check_feature(before, Feature::kSnapshots));
  const bool sets_level = changes.parity() + changes.max_parity() + changes.parity_step() != 0 ||
                          changes.target_mttf_years() != 0 ||
                          (changes.node_failure_rate() != 0 && settings.target_mttf_years() > 0);
  const auto change = [&](pb::Volume& volume) {
    *volume.mutable_settings() = settings;
    if (sets_level) volume.set_level(term.estimator.level_for_target(settings));
  };
  pb::Volume after = before;
  change(after);
  CO_TRY(check_tuning(before, after, term.status.status()));
  co_await commit_rules(term.context, change);
  term.poller.hurry();
  co_return Ok{};
}

Task<Status> Coordinator::drain(NodeId id) {
  Leadership& term = *term_;
  const Lock::Guard guard = co_await term.requests.exclusive();
  const ClusterMap& map = term.cluster.map();
  const pb::NodeInfo* info = map.node(id);
  if (info != nullptr ? info->draining()
                      : std::ranges::count(map.node_list().drained(), raw(id)) > 0)
    co_return Ok{};
  CO_TRY(check_drain(map, term.status.status(), id));
  co_await term.cluster.commit({}, {}, [id](pb::NodeList& node_list) {
    std::ranges::find(*node_list.mutable_nodes(), raw(id), &pb::NodeInfo::id)->set_draining(true);
  });
  co_return Ok{};
}

Task<Status> Coordinator::make_file(uint32_t number) {
  Leadership& term = *term_;
  const Lock::Guard guard = co_await term.requests.exclusive();
  const ClusterMap& map = term.cluster.map();
  if (std::cmp_less(number, map.volume().files_size())) co_return Ok{};
  if (number != raw(FileId::kRecords) || std::cmp_greater(number, map.volume().files_size()))
    co_return invalid("no such file");
  // Its members may be among the nodes that are down.
  if (map.volume().recovered_term() != 0 && !term.poller.reports().all_have_stored(0)) {
    co_return unavailable("a new file needs all nodes; start or drain those that are down");
  }
  const GroupId group{static_cast<FileId>(number), 0, map.settings().group_size()};
  CO_LET(pb::View view,
         term.groups.placement().new_group(group, intended_parity(map.volume(), group.file)));
  co_await term.cluster.commit({std::move(view)},
                               [&](pb::Volume& volume) { add_file(volume, group.size); });
  co_return Ok{};
}

}  // namespace lhrs
