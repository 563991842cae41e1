#include "server/node/node.h"

#include <spdlog/spdlog.h>

#include "common/addressing/admission/authority.h"
#include "common/addressing/admission/request_form.h"
#include "common/addressing/features.h"
#include "common/addressing/settings.h"
#include "common/base/format.h"
#include "common/runtime/coverage.h"
#include "server/schemes/schemes.h"

namespace lhrs {
namespace {

constexpr Duration kJoinAgainAfter = 1s;
constexpr Duration kTimeToHandOver = 3s;
// Longer than an election takes.
constexpr Duration kComplainAfter = 10s;

// Until its seat has been rebuilt, a replaced copy can make up for a further loss.
bool may_be_needed(const pb::MemberRecord& replaced, const pb::View& view) {
  return replaced.whole() && std::cmp_less(replaced.position(), view.seats_size()) &&
         view.seats(static_cast<int>(replaced.position())).role() != pb::ACTIVE;
}

}  // namespace

Node::Node(Runtime& runtime, Disk& disk, NodeOptions options)
    : runtime_(runtime),
      disk_(disk),
      options_(std::move(options)),
      tables_(runtime, disk),
      caller_(runtime, options_.keyring),
      client_(runtime, options_.coordinators, options_.keyring),
      context_{runtime, caller_, map_, client_},
      server_(runtime, options_.keyring, [this](Call call) { handle(std::move(call)); }),
      boot_(runtime.random()) {
  context_.find_shard = [this](GroupId group) -> const Shard* {
    const auto found = members_.find(group);
    return found == members_.end() ? nullptr : &found->second->shard();
  };
  context_.send_voucher = [this](pb::Voucher voucher) {
    server_.send(std::move(voucher));
    vouched_.notify();
  };
  // Long enough to try a relay.
  client_.set_io_timeout(4 * kPatience);
  client_.work_in_background();
  client_.hedger().mode = Hedging::kOff;
}

Node::~Node() = default;

void Node::load() {
  record_ = parse_stored<pb::NodeRecord>(tables_.get(keys::kNode).value_or(Bytes()).text());
  if (record_.folder_id() == 0) {
    record_.set_folder_id(runtime_.random() | 1);
    record_.set_id(options_.info.id());
    save();
  }
  context_.node = NodeId{record_.id()};
  if (!record_.has_volume()) return;
  dropped_writes_.load();
  NodeStore& store = open_store();
  std::map<ShardId, pb::MemberRecord> records;
  tables_.scan_prefix(std::string(keys::kMembers), [&](auto key, auto value) {
    records[ShardId{static_cast<uint32_t>(number_at(key, keys::kMembers.size(), 4))}] =
        parse_stored<pb::MemberRecord>(value);
    return true;
  });
  std::set<ShardId> shards;
  for (const auto& [shard, record] : records) {
    members_[id_of(record.group())] = std::make_unique<Member>(context_, store, shard, record);
    shards.insert(shard);
  }
  store.start(shards);
}

NodeStore& Node::open_store() {
  context_.scheme = make_node_scheme(context_, record_.volume().settings());
  return store_.emplace(runtime_, disk_, tables_, record_.volume().settings());
}

void Node::save(const pb::NodeList* node_list) {
  WriteBatch batch;
  if (node_list != nullptr) batch.put(std::string(keys::kNodeList), serialize(*node_list));
  batch.put(std::string(keys::kNode), serialize(record_));
  tables_.write(batch);
}

Task<Status> Node::run() {
  co_await tables_.open();
  load();
  CO_TRY(server_.listen(options_.info.address()));
  std::string address = server_.address();
  if (!options_.advertised_host.empty()) {
    address = options_.advertised_host + address.substr(address.rfind(':'));
  }
  options_.info.set_address(address);
  if (options_.on_listening) options_.on_listening();
  Backoff backoff(runtime_, 10ms, 250ms);
  for (size_t turn = 0;;) {
    if (joined_term_ != Term{} && joined_term_ == term() &&
        runtime_.now() < polled_at_ + kJoinAgainAfter) {
      co_await runtime_.sleep(kJoinAgainAfter / 4);
      continue;
    }
    const Status joined = co_await join(options_.coordinators[turn % options_.coordinators.size()]);
    if (joined) continue;
    if (joined.is(Code::kRevoked)) {
      spdlog::info("{}", joined.error().message);
      co_return Ok{};
    }
    // Whatever has the coordinator's port now, a node that has joined keeps serving.
    if ((joined.is(Code::kInvalid) && joined_term_ == Term{}) ||
        (joined.is(Code::kDenied) && !store_))
      co_return joined;
    note_absence(joined.error());
    ++turn;
    co_await backoff.pause();
  }
}

void Node::note_absence(const Error& reason) {
  if (runtime_.now() < std::max(polled_at_, started_at_) + kComplainAfter ||
      std::exchange(missed_, true))
    return;
  spdlog::warn("no coordinator takes this node: {}", reason.message);
}

Task<> Node::hand_over() {
  const Time deadline = runtime_.now() + kTimeToHandOver;
  stopping_ = true;
  // Joining again has the coordinator poll at once.
  if (coordinator_.empty() || !co_await join(coordinator_, runtime_.now() + kJoinAgainAfter))
    co_return;
  const auto takes_part = [](const auto& member) {
    const RunningMember* running = member.second->running();
    return running != nullptr && !running->ended();
  };
  while (std::ranges::any_of(members_, takes_part)) {
    if (runtime_.now() >= std::min(deadline, polled_at_ + kJoinAgainAfter)) co_return;
    co_await runtime_.sleep(10ms);
  }
  reached("node handed over");
}

Task<bool> Node::close() {
  closed_ = true;
  for (const auto& [group, member] : members_) member->retire();
  const auto synced = [this]() -> Task<bool> {
    co_await tables_.sync();
    co_return true;
  };
  const auto given_up = [this]() -> Task<bool> {
    const Time since = std::min(runtime_.now(), tables_.syncing_since());
    co_await runtime_.sleep(since + runtime_.limits().disk_hangs_after - runtime_.now());
    co_return false;
  };
  std::vector<Task<bool>> endings;
  endings.push_back(synced());
  endings.push_back(given_up());
  co_return co_await first_of(runtime_, std::move(endings));
}

Task<Result<Response>> Node::serve_dropped_writes(pb::DroppedWrites request) {
  Response response;
  *response.reply.mutable_dropped_writes() = dropped_writes_.serve(request);
  if (!request.entries().empty() && !disk_watch_.hangs()) co_await tables_.sync();
  co_return response;
}

Task<Status> Node::join(std::string coordinator, Time deadline) {
  pb::Request request;
  pb::Register& join = *request.mutable_join();
  *join.mutable_node() = options_.info;
  join.mutable_node()->set_id(record_.id());
  join.mutable_node()->set_folder_id(record_.folder_id());
  join.mutable_node()->set_format(kFormat);
  join.set_term(record_.term());
  if (record_.has_volume()) *join.mutable_volume() = record_.volume();
  const uint64_t rules_told = record_.volume().rules_version();
  *join.mutable_node_list() =
      parse_stored<pb::NodeList>(tables_.get(keys::kNodeList).value_or(Bytes()).text());
  for (const auto& [group, member] : members_) {
    const pb::MemberRecord& record = member->shard().record();
    if (record.has_view()) *join.add_views() = record.view();
  }
  CO_LET(const Response response,
         co_await caller_.call(coordinator, std::move(request), {}, deadline));
  const pb::Registered& registered = response.reply.registered();
  const Term leading = term_of(registered.volume());
  if (leading < term()) co_return unavailable("that coordinator is deposed");
  // The one before has sent them meanwhile, and counts on this node to hand them on.
  if (leading != joined_term_ && record_.volume().rules_version() != rules_told)
    co_return unavailable("the volume's rules have changed");
  const bool first = joined_term_ == Term{};
  record_.set_id(registered.id());
  context_.node = NodeId{registered.id()};
  record_.set_term(raw(leading));
  const bool is_new = !record_.has_volume();
  if (is_new) *record_.mutable_volume() = registered.volume();
  save(is_new ? &registered.node_list() : nullptr);
  co_await tables_.sync();
  if (!store_) open_store().start({});
  joined_term_ = leading;
  polled_at_ = runtime_.now();
  coordinator_ = std::move(coordinator);
  if (std::exchange(missed_, false) || first) spdlog::info("serving as node {}", record_.id());
  co_return Ok{};
}

void Node::handle(Call call) {
  const pb::Request& request = call.request;
  if (!store_ || (request.node() != 0 && request.node() != record_.id())) {
    call.answer(unavailable("this is not the node that was asked for"));
  } else if (const Status known = check_peer_format(record_.volume(), Peer::kOther, call.format);
             !known) {
    // A coordinator must step down, or it would keep a newer one from leading.
    call.answer(Error{request.has_poll() ? Code::kRevoked : Code::kDenied, known.error().message});
  } else if (const Status allowed = admit_key(call); !allowed) {
    call.answer(allowed.error());
  } else if (const Status form = check_form(request, call.parts, store_->page_size()); !form) {
    call.answer(form.error());
  } else if (request.has_access()) {
    access(std::move(call));
  } else if (request.has_member()) {
    serve_member(std::move(call));
  } else if (request.has_poll()) {
    call.answer(poll(request.poll()));
  } else if (request.has_dropped_writes()) {
    auto task = serve_dropped_writes(request.dropped_writes());
    tasks_.spawn(answer(std::move(call), std::move(task)));
  } else if (request.has_map_since() && map_.version() != 0) {
    Response response;
    *response.reply.mutable_map() = map_.changes_since(request.map_since());
    call.answer(std::move(response));
  } else {
    call.answer(unavailable("this is a node, not a coordinator"));
  }
}

void Node::serve_member(Call call) {
  const pb::MemberRequest& request = call.request.member();
  const GroupId group = id_of(request.group());
  const Epoch epoch{request.epoch()};
  const auto found = members_.find(group);
  Member* member = found == members_.end() ? nullptr : found->second.get();
  const bool changes_view = request.has_seal() || request.has_prepare() || request.has_install();
  if (changes_view && (term_of(epoch) != term() || joined_term_ != term())) {
    call.answer(unavailable("the node follows another coordinator"));
    return;
  }
  // A coordinator of format 1 would wipe the members that are to be salvaged.
  if (const pb::View* view =
          request.has_seal() && call.format < kFormat ? map_.view(group) : nullptr;
      view != nullptr && view->lost() && !view->survivors().empty()) {
    call.answer(unavailable("only a newer coordinator can finish this salvage"));
    return;
  }
  if (changes_view && (closed_ || disk_watch_.hangs())) {
    call.answer(unavailable("the node cannot store a view now"));
    return;
  }
  if (request.has_seal() && (member == nullptr || epoch > member->promised())) {
    const pb::Seal& seal = request.seal();
    const Position position{seal.position()};
    const Status possible = check_seat(record_.volume().settings(), group, position);
    if (!possible) {
      call.answer(possible.error());
      return;
    }
    if (member != nullptr) dropped_writes_.note(member->shard(), seal.rollbacks());
    if (member == nullptr || member->shard().position() != position || seal.blank()) {
      member = &make_member(request.group(), position);
    }
  }
  if (member == nullptr) return;
  member->serve(std::move(call));
}

Member& Node::make_member(const pb::Group& group, Position position) {
  drop_member(id_of(group));
  const ShardId shard{record_.next_shard()};
  record_.set_next_shard(raw(shard) + 1);
  save();
  pb::MemberRecord record;
  *record.mutable_group() = group;
  record.set_position(raw(position));
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access): handle() has checked it.
  return *(members_[id_of(group)] = std::make_unique<Member>(context_, *store_, shard, record));
}

void Node::drop_member(GroupId group) {
  const auto found = members_.find(group);
  if (found == members_.end() || !store_) return;
  const ShardId shard = found->second->shard().id();
  members_.erase(found);
  context_.active_members.insert(group);
  store_->drop_shard(shard);
}

void Node::learn(const pb::MapUpdate& update) {
  if (!update.has_volume()) return;
  const uint64_t snapshots_version = map_.volume().snapshots_version();
  map_.apply(update);
  if (map_.volume().snapshots_version() != 0) context_.map_changed.notify();
  // Their buckets may have old versions to erase now, which their reports tell.
  if (map_.volume().snapshots_version() != snapshots_version) {
    for (const auto& [group, member] : members_) context_.active_members.insert(group);
  }
  if (context_.scheme->calls_other_groups()) client_.locator().learn(update);
  *record_.mutable_volume() = map_.volume();
  save(update.has_node_list() ? &map_.node_list() : nullptr);

  for (const pb::View& view : update.views()) {
    const auto found = members_.find(id_of(view.group()));
    if (found == members_.end()) continue;
    Member& member = *found->second;
    // What it reports depends on the view, and so does what the coordinator takes from that.
    context_.active_members.insert(found->first);
    dropped_writes_.note(member.shard(), view.rollbacks());
    if (epoch_of(view) < member.promised() || seat_of(view, NodeId{record_.id()}) != nullptr)
      continue;
    if (may_be_needed(member.shard().record(), view)) {
      member.retire();
    } else {
      reached("replaced member dropped");
      spdlog::debug("{} has no seat here any more; dropping the old copy", describe(found->first));
      drop_member(id_of(view.group()));
    }
  }
  tasks_.spawn(store_map(map_.version()));
}

Task<> Node::store_map(uint64_t version) {
  co_await tables_.sync();
  stored_version_ = std::max(stored_version_, version);
}

Result<Response> Node::poll(const pb::Poll& request) {
  if (request.volume() != record_.volume().id() || !store_) return invalid("another volume's node");
  if (request.term() < record_.term()) {
    reached("deposed coordinator refused");
    return Error{Code::kRevoked, "a later coordinator leads"};
  }
  if (request.term() > record_.term()) {
    // From now on the earlier coordinator is refused, though the node may ask it first to join.
    record_.set_term(request.term());
    save();
  }
  // A late request to join, from a folder that this one has replaced, may have overwritten ours.
  if (Term{request.term()} != joined_term_ || request.folder_id() != record_.folder_id()) {
    polled_at_ = std::min(polled_at_, runtime_.now() - kJoinAgainAfter);
    return unavailable("the node has not joined this coordinator yet");
  }
  polled_at_ = runtime_.now();
  if (request.map_since() <= map_.version()) learn(request.map());
  for (const pb::View& view : request.below_quorum()) {
    const auto member = members_.find(id_of(view.group()));
    if (member != members_.end() && request.boot() == boot_) {
      member->second->allow_reads(view, Time(Duration(request.clock())));
    }
  }
  context_.scheme->on_poll(request, request.boot() == boot_);
  const bool hung = disk_watch_.hangs();
  disk_watch_.check(*store_, request.probe_disk());
  if (!hung && disk_watch_.hangs()) {
    for (const auto& [group, member] : members_) member->retire();
  }
  Response response;
  pb::Report& answer = *response.reply.mutable_report() = report(*store_);
  reporter_.add_to(answer, request.boot() == boot_ ? request.last_report() : 0);
  return response;
}

pb::Report Node::report(NodeStore& store) {
  pb::Report report;
  report.set_map_version(map_.version());
  report.set_stored_version(stored_version_);
  report.set_clock(polled_at_.time_since_epoch().count());
  report.set_boot(boot_);
  report.set_free(store.free_bytes());
  report.set_capacity(store.space().total);
  report.set_device(store.space().device);
  report.set_settling(store.settling());
  report.set_fetched_bytes(context_.fetched_bytes);
  report.set_read_bytes(runtime_.meters().read_bytes);
  report.set_written_bytes(runtime_.meters().written_bytes);
  report.set_stopping(stopping_);
  disk_watch_.add_to(report);
  report.set_dropped_writes(dropped_writes_.size());
  for (std::string& peer : server_.old_peers()) report.add_old_clients(std::move(peer));
  return report;
}

}  // namespace lhrs
