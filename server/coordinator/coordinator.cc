#include "server/coordinator/coordinator.h"

#include <spdlog/spdlog.h>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/scrubber.h"
#include "server/coordinator/survey.h"

namespace lhrs {
namespace {

// Terms that reached only nodes which are not heard now must not be used again.
constexpr uint64_t kTermsToSkip = 1024;
constexpr Duration kTimeForStragglers = 2s;

}  // namespace

struct Coordinator::Term {
  Term(Runtime& runtime, Caller& caller, StateStore& store, const pb::MapUpdate& saved)
      : ledger(runtime, store, saved, term_of(saved.volume().version()) + 1),
        roster(runtime, caller, ledger),
        steward(runtime, caller, ledger, roster),
        scrubber(runtime, caller, ledger, steward),
        survey(runtime, ledger.map(), roster, steward, growths) {
    for (const FileId file : {FileId::kBlocks, FileId::kNames}) {
      growths.emplace_back(runtime, caller, ledger, roster, steward, file);
    }
  }

  Ledger ledger;
  Roster roster;
  Steward steward;
  std::deque<Growth> growths;
  Scrubber scrubber;
  Survey survey;
  bool open = false;
  Scope tasks;
};

Coordinator::Coordinator(Runtime& runtime, StateStore& store, CoordinatorOptions options)
    : runtime_(runtime),
      store_(store),
      options_(std::move(options)),
      caller_(runtime, options_.secret),
      server_(runtime, options_.secret, [this](Call call) { handle(std::move(call)); }) {}

Coordinator::~Coordinator() = default;

Status Coordinator::listen() {
  TRY(server_.listen(options_.info.address()));
  options_.info.set_address(server_.address());
  return Ok{};
}

Task<Error> Coordinator::lead() {
  CO_LET(const pb::MapUpdate saved, co_await first_state());

  term_ = std::make_unique<Term>(runtime_, caller_, store_, saved);
  const Finally end([this] { term_.reset(); });
  Term& term = *term_;
  const auto begin = [&]() -> Task<> {
    co_await term.ledger.commit({});
    spdlog::info("leading in term {}", term.ledger.term());
    term.open = true;
    term.roster.start();
    term.steward.start();
    if (term.ledger.map().volume().files().empty()) co_await make_files();
    for (Growth& growth : term.growths) term.tasks.spawn(growth.run());
    term.tasks.spawn(term.scrubber.keep_schedule());
    term.tasks.spawn(term.survey.keep_measuring());
  };
  term.tasks.spawn(begin());
  for (;;) {
    if (const auto deposed = term.ledger.deposed()) co_return *deposed;
    co_await term.ledger.changed().wait(runtime_.now() + 250ms);
  }
}

Task<Result<pb::MapUpdate>> Coordinator::first_state() {
  CO_LET(pb::MapUpdate state, co_await store_.lead());
  if (state.has_volume()) co_return state;
  if (!options_.create) co_return co_await gather_from_nodes();
  pb::Volume& volume = *state.mutable_volume();
  CO_LET(*volume.mutable_settings(), with_changes(default_settings(), options_.settings));
  volume.set_id(runtime_.random() | 1);
  volume.set_version(1);
  volume.set_scrubbed_at(runtime_.wall_time());
  co_return state;
}

// LH*g, 2.5.3. The views follow as the nodes join, and the file state as it is found to lag.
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
      term = std::max(term, node.term());
    }
    const auto known = static_cast<size_t>(newest.nodes_size());
    if (2 * nodes.size() <= known || known == 0) continue;
    majority_since = std::min(majority_since, runtime_.now());
    if (nodes.size() < known && runtime_.now() < majority_since + kTimeForStragglers) continue;
    const bool has_served =
        std::ranges::any_of(nodes, [](const auto& node) { return !node.second.views().empty(); });
    while (has_served && std::cmp_less(newest.files_size(), kFileCount)) {
      newest.add_files()->set_buckets(newest.settings().group_size());
    }
    newest.set_version((term + kTermsToSkip) << 32);
    newest.set_recovered_term(term + kTermsToSkip);
    reached("coordinator rebuilt its state");
    co_return state;
  }
}

Task<> Coordinator::make_files() {
  Term& term = *term_;
  const pb::Settings settings = term.ledger.map().settings();
  for (;; co_await term.roster.reported().wait()) {
    const auto up =
        std::ranges::count_if(term.roster.nodes(), [](const auto& node) { return node.second.up; });
    if (up < options_.first_nodes) continue;
    Placement placement = term.steward.placement();
    auto blocks = placement.new_group({FileId::kBlocks, 0}, settings.parity());
    auto names = placement.new_group({FileId::kNames, 0}, settings.parity());
    if (!blocks || !names) continue;
    co_await term.ledger.commit({*blocks, *names}, [](pb::Volume& volume) {
      for (uint32_t file = 0; file < kFileCount; ++file) {
        volume.add_files()->set_buckets(volume.settings().group_size());
      }
    });
    co_return;
  }
}

void Coordinator::handle(Call call) {
  if (gathered_ && call.request.join().has_volume()) {
    (*gathered_)[call.request.join().node().id()] = call.request.join();
  }
  if (!term_ || !term_->open || term_->ledger.deposed()) {
    call.answer(unavailable(gathered_ ? "the coordinator is waiting for a majority of the nodes"
                                      : "this coordinator does not lead"));
  } else if (call.request.node() != 0) {
    call.answer(unavailable("this is a coordinator, not a node"));
  } else {
    auto task = serve(call.request);
    term_->tasks.spawn(answer(std::move(call), std::move(task)));
  }
}

Task<Result<Response>> Coordinator::serve(pb::Request request) {
  Term& term = *term_;
  const ClusterMap& map = term.ledger.map();
  Response response;
  pb::Reply& reply = response.reply;
  if (request.has_join()) {
    CO_LET(const NodeId id, co_await term.roster.admit(request.join()));
    reply.mutable_registered()->set_id(raw(id));
    *reply.mutable_registered()->mutable_volume() = map.volume();
  } else if (map.volume().files().empty()) {
    co_return unavailable(fmt::format("the volume waits for its first nodes; {} have joined",
                                      map.volume().nodes_size()));
  } else if (request.has_map_since()) {
    *reply.mutable_map() = map.changes_since(request.map_since());
  } else if (!term.roster.complete()) {
    co_return unavailable("the coordinator is waiting to hear from the nodes");
  } else if (request.has_status()) {
    *reply.mutable_status() = term.survey.status();
    *reply.mutable_status()->mutable_coordinator() = options_.info;
  } else if (request.has_scrub()) {
    CO_LET(*reply.mutable_scrubbed(), co_await term.scrubber.scrub(0s));
  } else if (request.has_accept_loss()) {
    CO_TRY(co_await term.steward.accept_loss());
  } else if (request.has_tune()) {
    CO_LET(const pb::Settings settings, retuned(map.settings(), request.tune()));
    if (settings.parity() > map.settings().parity()) {
      CO_TRY(check_enough_domains(settings, term.survey.status().domains()));
    }
    co_await term.ledger.commit({},
                                [&](pb::Volume& volume) { *volume.mutable_settings() = settings; });
  } else {
    co_return invalid("a coordinator cannot serve this request");
  }
  co_return response;
}

}  // namespace lhrs
