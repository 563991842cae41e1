#include "server/node/node.h"

#include <spdlog/spdlog.h>

#include "common/addressing/request_form.h"
#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr Duration kJoinAgainAfter = 1s;
constexpr Duration kTimeToHandOver = 3s;
// Longer than an election takes.
constexpr Duration kComplainAfter = 10s;

}  // namespace

Node::Node(Runtime& runtime, Disk& disk, NodeOptions options)
    : runtime_(runtime),
      disk_(disk),
      options_(std::move(options)),
      tables_(runtime, disk),
      caller_(runtime, options_.keyring),
      client_(runtime, options_.coordinators, options_.keyring),
      host_{runtime, caller_, map_, client_},
      server_(runtime, options_.keyring, [this](Call call) { handle(std::move(call)); }),
      boot_(runtime.random()) {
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
  host_.node = NodeId{record_.id()};
  if (!record_.has_volume()) return;
  Store& store = store_.emplace(runtime_, disk_, tables_, record_.volume().settings());
  std::map<ShelfId, pb::MemberRecord> records;
  tables_.scan_prefix(std::string(keys::kMembers), [&](auto key, auto value) {
    records[ShelfId{static_cast<uint32_t>(number_at(key, keys::kMembers.size(), 4))}] =
        parse_stored<pb::MemberRecord>(value);
    return true;
  });
  std::set<ShelfId> shelves;
  for (const auto& [shelf, record] : records) {
    members_[id_of(record.group())] = std::make_unique<Member>(host_, store, shelf, record);
    shelves.insert(shelf);
  }
  store.start(shelves);
}

void Node::save(const pb::Roll* roll) {
  WriteBatch batch;
  if (roll != nullptr) batch.put(std::string(keys::kRoll), serialize(*roll));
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
    if (joined_term_ != 0 && joined_term_ == record_.term() &&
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
    if ((joined.is(Code::kInvalid) && joined_term_ == 0) || (joined.is(Code::kDenied) && !store_))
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
    const Tenure* tenure = member.second->tenure();
    return tenure != nullptr && tenure->running();
  };
  while (std::ranges::any_of(members_, takes_part)) {
    if (runtime_.now() >= std::min(deadline, polled_at_ + kJoinAgainAfter)) co_return;
    co_await runtime_.sleep(10ms);
  }
  reached("node handed over");
}

Task<Status> Node::join(std::string coordinator, Time deadline) {
  pb::Request request;
  pb::Register& join = *request.mutable_join();
  *join.mutable_node() = options_.info;
  join.mutable_node()->set_id(record_.id());
  join.mutable_node()->set_folder_id(record_.folder_id());
  join.set_term(record_.term());
  if (record_.has_volume()) *join.mutable_volume() = record_.volume();
  *join.mutable_roll() = parse_stored<pb::Roll>(tables_.get(keys::kRoll).value_or(Bytes()).text());
  for (const auto& [group, member] : members_) {
    const pb::MemberRecord& record = member->shelf().record();
    if (record.has_view()) *join.add_views() = record.view();
  }
  CO_LET(const Response response,
         co_await caller_.call(coordinator, std::move(request), {}, deadline));
  const pb::Registered& registered = response.reply.registered();
  const uint64_t term = term_of(registered.volume().version());
  if (term < record_.term()) co_return unavailable("that coordinator is deposed");
  const bool first = joined_term_ == 0;
  record_.set_id(registered.id());
  host_.node = NodeId{registered.id()};
  record_.set_term(term);
  const bool is_new = !record_.has_volume();
  if (is_new) *record_.mutable_volume() = registered.volume();
  save(is_new ? &registered.roll() : nullptr);
  co_await sync();
  if (!store_) store_.emplace(runtime_, disk_, tables_, record_.volume().settings()).start({});
  joined_term_ = term;
  polled_at_ = runtime_.now();
  coordinator_ = std::move(coordinator);
  if (std::exchange(missed_, false) || first) spdlog::info("serving as node {}", record_.id());
  co_return Ok{};
}

void Node::handle(Call call) {
  const pb::Request& request = call.request;
  if (!store_ || (request.node() != 0 && request.node() != record_.id())) {
    call.answer(unavailable("this is not the node that was asked for"));
  } else if (const Status form = check_form(request, call.parts, store_->page_size()); !form) {
    call.answer(form.error());
  } else if (request.has_access()) {
    access(std::move(call));
  } else if (request.has_member()) {
    serve_member(std::move(call));
  } else if (request.has_poll()) {
    call.answer(poll(request.poll()));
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
  const auto found = members_.find(group);
  Member* member = found == members_.end() ? nullptr : found->second.get();
  const bool changes_view = request.has_seal() || request.has_prepare() || request.has_install();
  if (changes_view &&
      (term_of(request.epoch()) != record_.term() || joined_term_ != record_.term())) {
    call.answer(unavailable("the node follows another coordinator"));
    return;
  }
  if (request.has_seal() && (member == nullptr || request.epoch() > member->promised())) {
    const pb::Seal& seal = request.seal();
    const Status possible = check_seat(record_.volume().settings(), group, seal.position());
    if (!possible) {
      call.answer(possible.error());
      return;
    }
    if (member == nullptr || member->shelf().position() != seal.position() || seal.blank()) {
      member = &make_member(request.group(), seal.position());
    }
  }
  if (member == nullptr) return;
  member->serve(std::move(call));
}

Member& Node::make_member(const pb::Group& group, uint32_t position) {
  drop_member(id_of(group));
  const ShelfId shelf{record_.next_shelf()};
  record_.set_next_shelf(raw(shelf) + 1);
  save();
  pb::MemberRecord record;
  *record.mutable_group() = group;
  record.set_position(position);
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access): handle() has checked it.
  return *(members_[id_of(group)] = std::make_unique<Member>(host_, *store_, shelf, record));
}

void Node::drop_member(GroupId group) {
  const auto found = members_.find(group);
  if (found == members_.end() || !store_) return;
  const ShelfId shelf = found->second->shelf().id();
  members_.erase(found);
  store_->drop_shelf(shelf);
}

void Node::learn(const pb::MapUpdate& update) {
  if (!update.has_volume()) return;
  map_.apply(update);
  if (scheme_of(map_.settings()) != SchemeKind::kLhrs) client_.locator().learn(update);
  *record_.mutable_volume() = map_.volume();
  save(update.has_roll() ? &map_.roll() : nullptr);

  for (const pb::View& view : update.views()) {
    const auto member = members_.find(id_of(view.group()));
    if (member != members_.end() && view.epoch() >= member->second->promised() &&
        seat_of(view, NodeId{record_.id()}) == nullptr) {
      reached("replaced member dropped");
      spdlog::debug("{} has no seat here any more; dropping the old copy", describe(member->first));
      drop_member(id_of(view.group()));
    }
  }
  tasks_.spawn(store_map(map_.version()));
}

Task<> Node::store_map(uint64_t version) {
  co_await sync();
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
  if (request.term() != joined_term_ || request.folder_id() != record_.folder_id()) {
    polled_at_ = std::min(polled_at_, runtime_.now() - kJoinAgainAfter);
    return unavailable("the node has not joined this coordinator yet");
  }
  polled_at_ = runtime_.now();
  if (request.map_since() <= map_.version()) learn(request.map());
  for (const pb::View& view : request.stranded()) {
    const auto member = members_.find(id_of(view.group()));
    if (member != members_.end() && request.boot() == boot_) {
      member->second->allow_reads(view, Time(Duration(request.clock())));
    }
  }
  if (request.excused() && request.boot() == boot_)
    host_.excused_until = Time(Duration(request.clock())) + kLease;
  host_.parity_is_full = request.parity_is_full();
  Response response;
  pb::Report& report = *response.reply.mutable_report();
  report.set_map_version(map_.version());
  report.set_stored_version(stored_version_);
  report.set_clock(polled_at_.time_since_epoch().count());
  report.set_boot(boot_);

  for (const auto& [group, member] : members_) *report.add_members() = member->report();
  report.set_free(store_->free_bytes());
  report.set_capacity(store_->space().total);
  report.set_device(store_->space().device);
  report.set_settling(store_->settling());
  report.set_fetched_bytes(host_.fetched_bytes);
  report.set_read_bytes(runtime_.meters().read_bytes);
  report.set_written_bytes(runtime_.meters().written_bytes);
  report.set_stopping(stopping_);
  return response;
}

}  // namespace lhrs
