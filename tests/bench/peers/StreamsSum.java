import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.Arrays;
import java.util.List;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.atomic.AtomicLong;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StoreQueryParameters;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.state.QueryableStoreTypes;
import org.apache.kafka.streams.state.ReadOnlyKeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * Kafka Streams' sum by key. peer_runner.py has the protocol.
 *
 * <p>Each line of input starts a new application in the same JVM. It gets a thread for each of four
 * partitions and a cache that holds every key, runs at least once, which is its faster mode, and
 * commits as often as ksketch checkpoints by default. Its first eighth of the records counts as
 * start-up, because its threads may still be trading tasks.
 */
public class StreamsSum {
    public static void main(String[] arguments) throws Exception {
        var input = new BufferedReader(new InputStreamReader(System.in));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            List<Long> totals = sum(arguments[0], arguments[1], arguments[2], line.split(" "));
            System.gc();
            System.out.println(totals);
        }
    }

    static List<Long> sum(String address, String folder, String storeKind, String[] words)
            throws InterruptedException {
        String topic = words[0];
        long records = Long.parseLong(words[1]);
        long startUpRecords = records / 8;

        var settings = new Properties();
        settings.put("bootstrap.servers", address);
        settings.put("application.id", UUID.randomUUID().toString());
        settings.put("state.dir", folder);
        settings.put("num.stream.threads", 4);
        settings.put("commit.interval.ms", 10_000);
        settings.put("statestore.cache.max.bytes", 256L << 20);
        settings.put("consumer.fetch.max.wait.ms", 10);

        var store = storeKind.equals("memory")
                ? Stores.inMemoryKeyValueStore("totals")
                : Stores.persistentTimestampedKeyValueStore("totals");
        var seen = new AtomicLong();
        var done = new CountDownLatch(1);
        var builder = new StreamsBuilder();
        var updates = builder.stream(topic, Consumed.with(Serdes.String(), Serdes.String()));
        updates.mapValues(value -> Long.parseLong(value))
                .groupByKey()
                .reduce(Long::sum, Materialized.<String, Long>as(store)
                        .withKeySerde(Serdes.String())
                        .withValueSerde(Serdes.Long()));
        // A record goes down this branch after it has been added.
        updates.foreach((key, value) -> {
            long count = seen.incrementAndGet();
            if (count == startUpRecords) System.out.println("started " + count);
            if (count == records) done.countDown();
        });

        var streams = new KafkaStreams(builder.build(), settings);
        streams.start();
        done.await();
        System.out.println("done");
        ReadOnlyKeyValueStore<String, Long> totals = streams.store(
                StoreQueryParameters.fromNameAndType("totals", QueryableStoreTypes.keyValueStore()));
        List<Long> asked = Arrays.stream(words).skip(2).map(totals::get).toList();
        streams.close();
        return asked;
    }
}
